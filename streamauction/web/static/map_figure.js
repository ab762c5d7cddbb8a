// A map in a page that stands alone, with its layers and legend. It is inlined after map.js.

// Each scale runs evenly in lightness, so that it needs no colour vision.
const SCALES = {
  green: ["#dcf1e6", "#b0dfcb", "#7fc8ad", "#4fad91", "#278f77", "#0e6f5c", "#04503f"],
  heat: ["#fdf3b8", "#fbd279", "#f7a64f", "#ea7441", "#cc4750", "#962a62", "#571860"],
};
const NO_VALUE = "#d5dad8";

const shown = (number) => number.toLocaleString("en", { maximumSignificantDigits: 6 });

// Round values that part the cells into classes. A few far-out cells do not stretch them.
function breaksOf(values, classes) {
  const sorted = Float64Array.from(values).sort();
  const trim = Math.floor(sorted.length / 100);
  const [least, most] = [sorted[trim], sorted.at(-1 - trim)];
  if (!(most > least)) return [];
  const count = (step) => Math.floor(most / step) - Math.floor(least / step);
  let step = Math.max(roundStep((most - least) / classes), values.every(Number.isInteger) ? 1 : 0);
  while (count(step) >= classes) step = roundStep(2.6 * step);
  return Array.from({ length: count(step) }, (_, at) =>
    Number(((Math.floor(least / step) + 1 + at) * step).toPrecision(12)),
  );
}

function classesOf(layer, values) {
  const scale = SCALES[layer.scale];
  const breaks = layer.breaks ?? breaksOf(values, scale.length);
  if (!breaks.length)
    return [{ below: Infinity, fill: scale[3], text: `about ${shown(values[values.length >> 1] ?? 0)}` }];
  return [...breaks, Infinity].map((below, at) => ({
    below,
    fill: scale[Math.round((at * (scale.length - 1)) / breaks.length)],
    text:
      at === 0
        ? `under ${shown(below)}`
        : `${shown(breaks[at - 1])} ${below === Infinity ? "or more" : `to ${shown(below)}`}`,
  }));
}

function showFigure(figure, number) {
  const { layers, tiles, cells } = JSON.parse(figure.querySelector("script").textContent);
  const row = {
    display: "flex",
    flexWrap: "wrap",
    gap: "0.2rem 1rem",
    margin: "0.5rem 0",
    padding: 0,
    listStyle: "none",
  };
  const choices = add(figure, "div", row);
  const frame = add(figure, "div", {
    height: "min(68vh, 120vw)",
    minHeight: "16rem",
    border: "1px solid #8886",
    borderRadius: "8px",
  });
  const legend = add(figure, "ul", { ...row, fontSize: "0.9em" }, { className: "map-legend" });
  const arePlaces = cells.every(([, outline]) => outline);
  const describe = (cell) => {
    const [name, , values] = cells[cell];
    const lines = layers.map(
      ({ title, unit, missing }, at) => `${title}: ${values[at] === null ? missing : `${shown(values[at])} ${unit}`}`,
    );
    return [...lines, arePlaces ? coordinates(map.cells.middleOf(cell)) : "", name].filter(Boolean).join("\n");
  };
  const map = new CellMap(frame, { tiles, describe });
  map.setCells(arePlaces ? cells.map(([, outline]) => outline) : cells.length);

  const choose = (at) => {
    const layer = layers[at];
    const values = cells.map((cell) => cell[2][at]);
    const given = values.filter((value) => value !== null);
    const classes = given.length ? classesOf(layer, given) : [];
    const fills = values.map((value) => (value === null ? NO_VALUE : classes.find(({ below }) => value < below).fill));
    map.paint({ fill: (cell) => fills[cell], label: (cell) => values[cell] !== null && shown(values[cell]) });
    legend.replaceChildren();
    add(legend, "li", { fontWeight: 600 }, { textContent: layer.unit ? `${layer.title}, ${layer.unit}` : layer.title });
    for (const { fill, text } of given.length < values.length
      ? [...classes, { fill: NO_VALUE, text: layer.missing }]
      : classes) {
      const item = add(legend, "li", { display: "flex", alignItems: "center", gap: "0.35em" });
      add(item, "i", {
        width: "1em",
        height: "1em",
        borderRadius: "3px",
        background: fill,
        boxShadow: "inset 0 0 0 1px #0002",
      });
      item.append(text);
    }
  };
  for (const [at, { title }] of layers.length > 1 ? layers.entries() : []) {
    const label = add(choices, "label", { cursor: "pointer" });
    add(
      label,
      "input",
      {},
      { type: "radio", name: `map-layer-${number}`, checked: at === 0, onchange: () => choose(at) },
    );
    label.append(` ${title}`);
  }
  choose(0);
}

document.querySelectorAll("figure.cell-map").forEach(showFigure);
