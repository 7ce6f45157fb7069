// Requests to the service, with the token where it asks for one.

const login = document.getElementById("login");
let asking = null;

export const token = () => sessionStorage.getItem("softsense-token");

function askForToken() {
  asking ??= new Promise((resolve, reject) => {
    const field = login.querySelector("input");
    document.getElementById("refused").hidden = !token();
    login.onclose = () => {
      const given = field.value.trim();
      field.value = "";
      asking = null;
      if (!given) return reject(new Error("The token is needed."));
      sessionStorage.setItem("softsense-token", given);
      resolve();
    };
    login.showModal();
  });
  return asking;
}

export async function request(url, options = {}) {
  for (;;) {
    const sent = token();
    const headers = { "Content-Type": "application/json" };
    if (sent) headers.Authorization = `Bearer ${sent}`;
    const reply = await fetch(url, { signal: AbortSignal.timeout(8000), headers, ...options });
    if (reply.status !== 401) return reply;
    if (sent === token()) await askForToken();
  }
}

export class Refusal extends Error {}

export async function json(url, options) {
  const reply = await request(url, options);
  const body = await reply.json();
  if (body.detail) throw new Refusal(body.detail);
  return body;
}

export async function download(url, name) {
  const link = Object.assign(document.createElement("a"), { href: url, download: name });
  // A link cannot carry the token, so then the file has to pass through memory.
  if (token()) {
    const reply = await request(url, { signal: null });
    if (!reply.ok) throw new Refusal((await reply.json()).detail);
    link.href = URL.createObjectURL(await reply.blob());
  }
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
