// Draws the live page's two canvases: the EEG traces and the scores.

const LEFT = 64;
const BOTTOM = 18;
const WINDOW_S = 10;

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

function prepare(canvas, height) {
  const ratio = window.devicePixelRatio || 1;
  canvas.style.height = `${height + BOTTOM}px`;
  canvas.width = canvas.clientWidth * ratio;
  canvas.height = (height + BOTTOM) * ratio;
  const context = canvas.getContext("2d");
  context.scale(ratio, ratio);
  context.font = "11px system-ui, sans-serif";
  context.textBaseline = "middle";
  context.lineJoin = "round";
  return [context, canvas.clientWidth - LEFT - 14];
}

function stroke(context, points, name, width, dashes = []) {
  context.strokeStyle = colour(name);
  context.lineWidth = width;
  context.setLineDash(dashes);
  context.beginPath();
  for (const [x, y, startsNewLine] of points) startsNewLine ? context.moveTo(x, y) : context.lineTo(x, y);
  context.stroke();
}

function label(context, text, x, y, align, name = "faint") {
  context.fillStyle = colour(name);
  context.textAlign = align;
  // An outline in the background's colour, so that it can be read over a trace.
  Object.assign(context, { strokeStyle: colour("card"), lineWidth: 4 });
  context.setLineDash([]);
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

function timeGrid(context, width, height, parts, write) {
  for (let part = 0; part <= parts; part++) {
    const x = LEFT + width * (1 - part / parts);
    stroke(context, [[x, 0], [x, height]], "line", 1);
    label(context, part ? write(part) : "now", x, height + 11, "center");
  }
}

// `behindS` is the age of the window. Stale signal scrolls off to the left, so that it cannot look current.
export function drawTraces(canvas, shown, rowUv, behindS, noSignal) {
  const rows = shown?.pairs.length || 4;
  const rowHeight = Math.max(26, Math.min(46, 320 / rows));
  const [context, width] = prepare(canvas, rows * rowHeight);
  timeGrid(context, width, rows * rowHeight, 5, (part) => `−${(part * WINDOW_S) / 5} s`);
  shown?.pairs.forEach((pair, row) => {
    const [uv, usable] = [shown.uv[row], shown.usable[row]];
    const middle = (row + 0.5) * rowHeight;
    const x = (i) => LEFT + width * (1 - (behindS + (uv.length - i) / shown.rate_hz) / WINDOW_S);
    const y = (value) => middle + rowHeight * Math.max(-1.5, Math.min(1.5, value / rowUv)); // Negative is up.
    label(context, pair, LEFT - 6, middle, "right", usable ? "ink" : "warning");
    context.save();
    context.beginPath();
    context.rect(LEFT, 0, width, rows * rowHeight);
    context.clip();
    context.fillStyle = colour("tint");
    shown.influence?.[row].forEach((value, moment, all) => {
      const [left, right] = [moment, moment + 1].map((m) => Math.round(x((m * uv.length) / all.length)));
      context.globalAlpha = 0.5 * value;
      context.fillRect(left, row * rowHeight, right - left, rowHeight);
    });
    context.globalAlpha = usable ? 1 : 0.3;
    stroke(context, uv.map((value, i) => [x(i), y(value)]), "ink", 0.9);
    context.restore();
    if (!usable) label(context, "not scored", LEFT + 6, middle - 9, "left", "warning");
  });
  if (noSignal) label(context, "no signal", LEFT + width - 4, 8, "right", "danger");
}

export function drawScores(canvas, state, behindS) {
  const height = 110;
  const [context, width] = prepare(canvas, height);
  const y = (score) => 6 + (height - 12) * (1 - score);
  const x = (t) => LEFT + width * (1 - ((state.status?.t ?? 0) + behindS - t) / state.history_s);
  timeGrid(context, width, height, state.history_s / 60, (part) => `−${part} min`);
  for (const score of [0, 0.5, 1]) label(context, score, LEFT - 6, y(score), "right");
  const threshold = state.thresholds.seizure;
  if (threshold) stroke(context, [[LEFT, y(threshold)], [LEFT + width, y(threshold)]], "faint", 1, [5, 4]);
  ["seizure", "slow_activity"].forEach((name, index) => {
    const peaks = (state.scores[name] ?? []).filter(([t]) => x(t) >= LEFT);
    const points = peaks.map(([t, score], i) => [x(t), y(score), t - peaks[i - 1]?.[0] > 1]);
    stroke(context, points, `colour${index}`, 2);
  });
}
