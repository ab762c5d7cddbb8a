// Money and coverage over time. Lines differ in their dashes, and not only in colour.
import { byId, count, moment, write } from "./text.js";

// Samples further apart than this many steps have a time between them that was not recorded.
const GAP_STEPS = 3;

function roundAbove(number) {
  const power = 10 ** Math.floor(Math.log10(number || 1));
  return Number((power * [1, 1.5, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= number)).toPrecision(2));
}

function drawPlot(figure, history, unit, most) {
  const { time_ms: times, step_ms: step } = history;
  const lines = [...figure.querySelectorAll("path")];
  const top = Math.min(most, roundAbove(Math.max(...lines.flatMap((line) => history[line.dataset.line]))));
  const span = Math.max(1, times.at(-1) - times[0]);
  for (const line of lines) {
    const points = history[line.dataset.line].map((value, index) => {
      const place = `${((100 * (times[index] - times[0])) / span).toFixed(2)},${(100 - (100 * value) / top).toFixed(2)}`;
      return index && times[index] - times[index - 1] <= GAP_STEPS * step ? `L${place}` : `M${place}h0`;
    });
    line.setAttribute("d", points.join(""));
  }
  write(figure.querySelector(".top"), (top < 1 ? top : count(top)) + unit);
  write(figure.querySelector(".from"), moment(times[0]));
  write(figure.querySelector(".to"), moment(times.at(-1)));
}

export function showHistory({ status, history }) {
  byId("history").hidden = history === null;
  if (history === null) return;
  drawPlot(byId("money-plot"), history, ` ${status.currency}`, Infinity);
  drawPlot(byId("coverage-plot"), history, "%", 100);
  const before = [history.opened_ms ?? history.time_ms[0], ...history.time_ms];
  const gaps = history.time_ms.some((time, index) => time - before[index] > GAP_STEPS * history.step_ms);
  byId("gaps").hidden = !gaps;
}
