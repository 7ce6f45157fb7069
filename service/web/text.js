// Elements and figures. Whatever a plant file says goes in as text, never as markup.

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** With as many decimals as show two digits of `uncertainty`. */
export function figure(number, uncertainty) {
  if (number == null) return "–";
  const isUncertain = uncertainty > 1e-9 * Math.abs(number); // anything less is rounding
  if (!isUncertain) return String(Number(number.toPrecision(5)));
  const decimals = 1 - Math.floor(Math.log10(uncertainty));
  if (decimals > 6 || Math.abs(number) >= 1e7) return number.toPrecision(3);
  return number.toFixed(Math.max(decimals, 0));
}

export const unitText = (unit) => unit.replace(/^deg([CF])$/, "°$1");

export function duration(seconds) {
  if (seconds == null) return "–";
  const units = [[86400, "days"], [3600, "h"], [60, "min"], [1, "s"]];
  const [size, name] = units.find(([size]) => seconds >= (size > 1 ? 2 * size : 1)) ?? [1e-3, "ms"];
  return `${Number((seconds / size).toPrecision(2))} ${name}`;
}
