// A PLC, played by node-opcua. Its setup is JSON in the first argument.
// Each line on stdin sets variables; each write by a client is printed.
const { createInterface } = require("node:readline");
const ua = require("node-opcua");

const setup = JSON.parse(process.argv[2]);

async function main() {
  const server = new ua.OPCUAServer({
    port: setup.port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityModes: [ua.MessageSecurityMode[setup.secure ? "SignAndEncrypt" : "None"]],
    securityPolicies: setup.secure
      ? ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map((name) => ua.SecurityPolicy[name])
      : [ua.SecurityPolicy.None],
    allowAnonymous: !setup.password,
    userManager: { isValidUser: (name, password) => name === "lab" && password === setup.password },
    certificateFile: `${setup.folder}/plc.pem`,
    privateKeyFile: `${setup.folder}/plc.key`,
    serverInfo: { applicationUri: "urn:test:plc" },
    serverCertificateManager: new ua.OPCUACertificateManager({ rootFolder: `${setup.folder}/pki` }),
    userCertificateManager: new ua.OPCUACertificateManager({ rootFolder: `${setup.folder}/users` }),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  for (const uri of setup.namespaces) space.registerNamespace(uri);
  const namespace = space.getNamespace("urn:test:rig");

  const variables = {};
  for (const [name, { type = "Double", value = 0, writes = "taken" }] of Object.entries(setup.variables)) {
    const kind = type === "Duration" ? "Double" : type;
    const stamped = (value, status = "Good", age = 0) =>
      new ua.DataValue({
        value: { dataType: kind, arrayType: ua.VariantArrayType.Scalar, value },
        statusCode: ua.StatusCodes[status],
        sourceTimestamp: new Date(Date.now() - 1000 * age),
      });
    const variable = (variables[name] = { stamped, present: stamped(value) });
    const access = { forbidden: "CurrentRead", unreadable: "CurrentWrite" }[writes] ?? "CurrentRead | CurrentWrite";
    namespace.addVariable({
      organizedBy: space.rootFolder.objects,
      nodeId: `s=${name}`,
      browseName: name,
      dataType: type,
      accessLevel: access,
      userAccessLevel: access,
      minimumSamplingInterval: 100,
      value: {
        timestamped_get: () => variable.present,
        timestamped_set: (written, reply) => {
          if (writes !== "ignored") variable.present = stamped(written.value.value);
          console.log(`written ${name} ${JSON.stringify(written.value.value)}`);
          reply(null, ua.StatusCodes.Good);
        },
      },
    });
  }

  const lines = createInterface({ input: process.stdin });
  lines.on("close", () => process.exit());
  lines.on("line", (line) => {
    const { values, status, age, receipt } = JSON.parse(line);
    for (const [name, value] of Object.entries(values)) {
      variables[name].present = variables[name].stamped(value, status, age);
    }
    if (receipt) console.log(`set ${receipt}`);
  });
  await server.start();
  console.log("listening");
}

main();
