"use strict";
// Every plot of the page, drawn by plotly.js.

const [UP, DOWN, GREY, INK] = ["#c8452d", "#2a72b5", "#b4bcc6", "#1d2733"];
const PALETTE = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#6a4c93", "#7f7f7f"];
const SHAPES = ["circle", "square", "diamond", "triangle-up", "cross"];
const MOST_IN_LEGEND = 16;
const MOST_NAMED = 6;

// Plotly reads tags in its texts, and placeholders in its templates, so users' labels pass through here.
const plain = (text) => String(text).replace(/[&<>%$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
// Long names mostly differ at their start or their end.
const short = (text, most = 24) => plain(text.length > most ? `${text.slice(0, most / 2 - 1)}…${text.slice(-most / 2)}` : text);
const pick = (values, rows) => Array.from(rows, (i) => values[i]);
const points = (x, y, text, marker, more) => ({ type: "scatter", mode: "markers", x, y, hovertext: text, hoverinfo: "text", marker, ...more });
const across = (y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: "#7c8794", width: 1, dash: "dot" } });
const axis = (title, more) => ({ title: { text: title, standoff: 8 }, automargin: true, gridcolor: "#eef1f4", zerolinecolor: "#c3ccd6", ...more });
const named = (labels, more) => axis("", { tickvals: range(labels.length), ticktext: labels, showgrid: false, zeroline: false, ...more });

function draw(place, traces, layout) {
  if (place.classList.contains("absent")) place.replaceChildren();
  place.classList.remove("absent");
  const font = { family: getComputedStyle(document.body).fontFamily, size: 12, color: INK };
  const base = { font, margin: { l: 50, r: 10, t: 24, b: 40 }, showlegend: false, hovermode: "closest", hoverlabel: { bgcolor: "#fff", font } };
  Plotly.react(place, traces, { ...base, ...layout, height: place.clientHeight }, {
    responsive: true, displaylogo: false, showTips: false, modeBarButtons: [["toImage", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: place.id || "gene" },
  });
}

function absent(place, reason) {
  Plotly.purge(place);
  place.classList.add("absent");
  place.textContent = reason;
}

// The rows within the ranges, less those that a better one would cover. Zooming in brings them back.
function uncovered(x, y, [left, right], [bottom, top]) {
  const [width, height, taken] = [150, 110, new Set()];
  return range(x.length).filter((i) => {
    const [u, v] = [(x[i] - left) / (right - left), (y[i] - bottom) / (top - bottom)];
    const cell = Math.round(u * width) * (height + 1) + Math.round(v * height);
    return u >= 0 && u <= 1 && v >= 0 && v <= 1 && (x.length < 3000 || (!taken.has(cell) && taken.add(cell)));
  });
}

// Names beside the best genes, wherever one has room.
function geneLabels(genes, rows, [left, right], [bottom, top], place) {
  const boxes = [];
  const labels = [];
  for (const i of rows.slice(0, 60)) {
    const name = geneName(genes.gene[i]).slice(0, 18);
    const [u, v] = [((genes.effect[i] - left) / (right - left)) * (place.clientWidth - 60), ((genes.logP[i] - bottom) / (top - bottom)) * (place.clientHeight - 64)];
    const half = 3.8 * name.length + 2;
    const free = boxes.every((box) => Math.abs(box.u - u) > box.half + half || Math.abs(box.v - (v + 11)) > 11);
    if (genes.called[i] && free && labels.length < 10) {
      labels.push({ x: genes.effect[i], y: genes.logP[i], text: plain(name), showarrow: false, yshift: 11, font: { size: 11 } });
      boxes.push({ u, v: v + 11, half });
    }
    boxes.push({ u, v, half: 3 });
  }
  return labels;
}

function drawVolcano(place, test, chosen, onChoose, view) {
  const genes = genesOf(test);
  const reach = 1.2 * genes.effect.reduce((most, value) => Math.max(most, Math.abs(value) || 0), 0) || 1;
  const height = 1.1 * Math.max(genes.logP[0], 3);
  const [xs, ys] = view ?? [[-reach, reach], [-0.02 * height, height]];
  const rows = uncovered(genes.effect, genes.logP, xs, ys);
  const about = (i) => `<b>${plain(geneName(genes.gene[i]))}</b><br>${effectLabel(test)} ${effectText(genes, "effect", i)}<br>FDR ${probability(genes.logFdr[i])}`;
  const trace = (own, marker) => points(pick(genes.effect, own), pick(genes.logP, own), own.map(about), marker, { customdata: pick(genes.gene, own) });
  const lastCalled = genes.called.lastIndexOf(1);
  draw(place, [
    trace(rows.filter((i) => !genes.called[i]), { color: GREY, size: 4 }),
    trace(rows.filter((i) => genes.called[i] && genes.effect[i] < 0), { color: DOWN, size: 5, opacity: 0.75 }),
    trace(rows.filter((i) => genes.called[i] && genes.effect[i] >= 0), { color: UP, size: 5, opacity: 0.75 }),
    trace([genes.gene.indexOf(chosen)].filter((i) => i >= 0), { color: INK, size: 12, symbol: "circle-open", line: { width: 2 } }),
  ], {
    xaxis: axis(effectLabel(test), { range: [...xs] }), yaxis: axis("−log10 p-value", { range: [...ys] }),
    shapes: lastCalled < 0 ? [] : [across(genes.logP[lastCalled])], annotations: geneLabels(genes, rows, xs, ys, place),
  });
  place.removeAllListeners("plotly_click");
  place.removeAllListeners("plotly_relayout");
  place.on("plotly_click", (event) => onChoose(event.points[0].customdata));
  place.on("plotly_relayout", (change) => {
    const zoomed = Object.keys(change).some((key) => key.includes("range["));
    const { xaxis, yaxis } = place.layout;
    drawVolcano(place, test, chosen, onChoose, zoomed ? [xaxis.range, yaxis.range] : undefined);
  });
}

// One trace for each level of a column of the sample table, or one with a colour bar if it holds numbers.
function byColumn(column, rows, x, y, text, isCrowded) {
  const size = rows.length > 200 || isCrowded ? 5 : 9;
  const line = { color: "#fff", width: 0.7 };
  const values = pick(column.values, rows);
  const part = (keep, marker, name) => {
    const own = range(rows.length).filter((i) => keep(values[i]));
    const more = marker.colorbar ? { color: pick(values, own) } : {};
    return points(pick(x, own), pick(y, own), pick(text, own), { size, line, ...marker, ...more }, { name, showlegend: Boolean(name) });
  };
  const missing = values.some(Number.isNaN) ? [part(Number.isNaN, { color: GREY }, "missing")] : [];
  if (!column.levels) return [part(Number.isFinite, { colorscale: "Viridis", colorbar: { thickness: 10, outlinewidth: 0 } }), ...missing];
  const present = [...new Set(values.filter(Number.isFinite))].sort((a, b) => a - b);
  const look = (level) => ({ color: PALETTE[level % PALETTE.length], symbol: SHAPES[Math.floor(level / PALETTE.length) % SHAPES.length] });
  const name = (level) => (present.length <= MOST_IN_LEGEND ? short(column.levels[level]) : undefined);
  return [...present.map((level) => part((value) => value === level, look(level), name(level))), ...missing];
}

// A ring around each sample in doubt, and the names of the first few.
function doubts({ rows, doubted = [] }, x, y, toAxis = (value) => value) {
  const shown = doubted.filter(({ at }) => Number.isFinite(x[at] + y[at]));
  const places = shown.map(({ at }) => at);
  const middle = (Math.min(...Array.from(x, toAxis)) + Math.max(...Array.from(x, toAxis))) / 2;
  const ring = { color: INK, size: 15, symbol: "circle-open", line: { width: 1.2 } };
  const names = places.slice(0, MOST_NAMED).sort((a, b) => y[a] - y[b]).map((i, k) => ({
    x: toAxis(x[i]), y: y[i], text: short(study.samples[rows[i]]), font: { size: 11 }, bgcolor: "rgba(255, 255, 255, 0.75)",
    ax: toAxis(x[i]) > middle ? -20 : 20, xanchor: toAxis(x[i]) > middle ? "right" : "left", ay: -8 - 11 * k,
    arrowhead: 0, arrowwidth: 1, arrowcolor: GREY, standoff: 7,
  }));
  const rings = shown.length ? [points(pick(x, places), pick(y, places), shown.map(({ why }) => plain(why)), ring, { showlegend: false })] : [];
  return { rings, names };
}

// One value for each sample, with every cell of the design apart: the term's axis, and within it a place for each colour.
function drawByCell(place, test, y, text, layout, isSmall, crosses = []) {
  const [samples, { axis: column, split }] = [samplesOf(test), termOf(test)];
  const { rows, pairs: donors } = samples;
  const distinct = (values) => [...new Set(values)].sort((a, b) => a - b);
  const [values, colours] = [pick(column.values, rows), split ? pick(split.values, rows) : rows.map(() => 0)];
  const [present, lanes] = [distinct(values), distinct(colours)];
  // Steps of the golden ratio spread the points evenly, and keep a donor's line parallel to the others.
  const spread = (i) => ((((donors ? donors[i] : i) * 0.618) % 1) - 0.5) * 0.4;
  const offset = (i) => ((lanes.indexOf(colours[i]) - (lanes.length - 1) / 2 + spread(i)) * (split ? 0.8 : 1)) / lanes.length;
  const x = column.levels ? values.map((level, i) => present.indexOf(level) + offset(i)) : values;
  const seen = y.map((value, i) => (crosses[i] ? NaN : value));
  const unseen = range(rows.length).filter((i) => crosses[i]);
  const traces = split || column.levels ? byColumn(split ?? column, rows, x, seen, text, isSmall && split) : [points(x, seen, text, { color: PALETTE[0], size: 7 })];
  if (unseen.length) traces.push(points(pick(x, unseen), pick(y, unseen), pick(text, unseen), { symbol: "x-thin", size: 6, line: { color: INK, width: 1 } }, { showlegend: false }));
  if (donors) traces.unshift(donorLines(range(rows.length).map((i) => donors[i] * lanes.length + lanes.indexOf(colours[i])), x, seen));
  const { rings, names } = doubts(samples, x, y);
  const levels = present.map((level) => short(column.levels?.[level] ?? "missing", 16));
  const title = { text: isSmall ? "" : short(column.name), standoff: 8 };
  draw(place, [...traces, ...rings], {
    margin: { l: 44, r: 8, t: 26, b: 26 }, dragmode: false, showlegend: Boolean(split) && !isSmall, legend: { title: { text: split ? short(split.name) : "" } },
    xaxis: column.levels ? named(levels, { title, range: [-0.6, present.length - 0.4] }) : axis(short(column.name), { zeroline: false }),
    annotations: isSmall ? [] : names, ...layout,
  });
}

function drawCounts(place, test, gene, title = "") {
  const samples = samplesOf(test);
  const at = samples.genes?.indexOf(gene) ?? -1;
  if (at < 0) return absent(place, samples.reason ?? "To keep this file small, it holds the samples' values for the best genes only.");
  const { rows, sizes } = samples;
  const raw = Array.from(samples.values.subarray(at * rows.length, (at + 1) * rows.length));
  const y = sizes ? raw.map((count, i) => Math.log10(1 + count / sizes[i])) : raw;
  const text = raw.map((value, i) => `${plain(study.samples[rows[i]])}<br>${sizes ? `raw count ${+value.toFixed(1)}` : Number.isNaN(value) ? "missing" : decimal(value)}`);
  // A missing value is a cross under the others.
  const seen = y.filter(Number.isFinite);
  const floor = Math.min(...seen) - 0.2 * (Math.max(...seen) - Math.min(...seen) || 1);
  const crosses = y.map(Number.isNaN);
  drawByCell(place, test, y.map((value, i) => (crosses[i] ? floor : value)), text, {
    title: { text: `<b>${short(title)}</b>`, font: { size: 13 }, y: 0.97 },
    yaxis: axis(title ? "" : sizes ? "count at equal depth" : study.valueLabel, { zeroline: false, ...(sizes && countTicks(y)) }),
  }, Boolean(title), crosses);
}

function drawMissing(bySample, byLevel, test) {
  const { rows, missing } = samplesOf(test);
  const shares = Array.from(missing.bySample);
  const text = shares.map((share, i) => `${plain(study.samples[rows[i]])}<br>${Math.round(100 * share)}% missing`);
  const yaxis = () => axis("values that are missing", { tickformat: ".0%", rangemode: "tozero" });
  drawByCell(bySample, test, shares, text, { yaxis: yaxis() }, false);
  const curve = { mode: "lines+markers", line: { color: "#5d87b3" }, hoverinfo: "skip" };
  draw(byLevel, [points(Array.from(missing.level), Array.from(missing.byLevel), [], { size: 7 }, curve)], {
    xaxis: axis(`mean ${study.valueLabel}, where observed`, { zeroline: false }), yaxis: yaxis(), dragmode: false,
  });
}

function drawWeights(place, test) {
  const { rows, weights } = samplesOf(test);
  const text = Array.from(weights, (weight, i) => `${plain(study.samples[rows[i]])}<br>weight ${decimal(weight)}`);
  const yaxis = axis("weight", { range: [0, 1.25 * Math.max(...weights.filter(Number.isFinite))] });
  drawByCell(place, test, Array.from(weights), text, { yaxis, shapes: [across(1)] }, false);
}

function donorLines(donors, x, y) {
  const order = range(x.length).sort((a, b) => donors[a] - donors[b] || x[a] - x[b]);
  const broken = (values) => order.flatMap((i, k) => (k && donors[i] !== donors[order[k - 1]] ? [null, values[i]] : [values[i]]));
  return { type: "scatter", mode: "lines", x: broken(x), y: broken(y), line: { color: "#d3d9e0", width: 1 }, hoverinfo: "skip", showlegend: false };
}

// Round counts on an axis of log10(1 + count).
function countTicks(y) {
  const span = Math.max(...y) - Math.min(...y);
  const steps = span > 2.5 ? [1] : span > 1.3 ? [1, 3] : span > 0.7 ? [1, 2, 5] : [1, 1.5, 2, 3, 5, 7];
  const ends = [Math.min(...y), Math.max(...y)].map((value) => +(10 ** value - 1).toPrecision(3));
  const counts = span < 0.35 ? ends : [0, ...range(10).flatMap((power) => steps.map((step) => step * 10 ** power))];
  return { tickvals: counts.map((count) => Math.log10(1 + count)), ticktext: counts.map((count) => count.toLocaleString("en")) };
}

function drawEffects(place, tests, gene, current) {
  const found = tests.map((test) => ({ test, genes: genesOf(test), at: genesOf(test).gene.indexOf(gene) })).filter(({ at }) => at >= 0);
  const get = (name) => found.map(({ genes, at }) => genes[name][at]);
  const [effect, low, high, called, logFdr] = ["effect", "low", "high", "called", "logFdr"].map(get);
  const colours = effect.map((value, i) => (called[i] ? (value > 0 ? UP : DOWN) : GREY));
  const finite = (length) => (Number.isFinite(length) ? length : 0); // a bound has a bar on one side only
  const error = { array: high.map((end, i) => finite(end - effect[i])), arrayminus: low.map((end, i) => finite(effect[i] - end)), color: GREY, width: 0 };
  // A long label is broken where its parts meet.
  const lines = (test) => study.tests[test].name.split(/(?<=\]:)| (?=at )/).map((line) => short(line, 36));
  const labels = found.map(({ test }) => (test === current ? `<b>${lines(test).join("<br>")}</b>` : lines(test).join("<br>")));
  place.style.height = `${Math.max(320, 70 + 17 * found.flatMap(({ test }) => lines(test)).length)}px`;
  draw(place, [points(effect, range(found.length), found.map(({ genes, at }, i) => `${effectText(genes, "effect", at)}, FDR ${probability(logFdr[i])}`), { color: colours, size: 9 }, { error_x: error })], {
    xaxis: axis(`${effectLabel(tests[0])} (${study.level} interval)`, { rangemode: "tozero" }),
    yaxis: named(labels, { range: [found.length - 0.4, -0.6] }),
  });
}

function drawComponents(place, samples, stage, column) {
  const found = samples[stage];
  if (!found) return absent(place, samples.reason ?? samples.noFactors);
  const describe = (value) => (column.levels ? column.levels[value] ?? "missing" : decimal(value));
  const text = Array.from(samples.rows, (row) => plain(study.samples[row]) + "<br>" + plain(`${column.name}: ${describe(column.values[row])}`));
  const title = (k) => `PC${k + 1} (${Math.round(100 * found.shares[k])}% of the variance)`;
  const { rings, names } = doubts(samples, found.x, found.y);
  draw(place, [...byColumn(column, samples.rows, found.x, found.y, text), ...rings], { xaxis: axis(title(0)), yaxis: axis(title(1)), showlegend: true, annotations: names });
}

function drawFactors(place, samples) {
  if (!samples.factors) return absent(place, samples.reason ?? samples.noFactors);
  const { names, shares } = samples.factors;
  const z = shares.map((row) => Array.from(row, (share) => (Number.isNaN(share) ? null : share)));
  const cells = z.flatMap((row, y) => row.map((share, x) => ({
    x, y, text: share === null ? "–" : `${Math.round(100 * share)}%`, showarrow: false, font: { color: share > 0.55 ? "#fff" : INK },
  })));
  Object.assign(place.style, { height: `${56 + 32 * names.length}px`, maxWidth: `${260 + 80 * z[0].length}px` });
  const colours = { zmin: 0, zmax: 1, colorscale: [[0, "#f1f5fa"], [1, "#0b4f94"]], showscale: false };
  draw(place, [{ type: "heatmap", z, ...colours, xgap: 2, ygap: 2, hoverinfo: "skip" }], {
    xaxis: named(z[0].map((_, k) => `factor ${k + 1}`), { side: "top" }), yaxis: named(names.map((name) => short(name, 36)), { autorange: "reversed" }),
    annotations: cells, dragmode: false, margin: { l: 10, r: 10, t: 40, b: 10 },
  });
}

function drawVariance(place, { names, quantiles }) {
  const [lowerfence, q1, median, q3, upperfence] = quantiles.map((shares) => Array.from(shares));
  Object.assign(place.style, { height: `${70 + 30 * names.length}px`, maxWidth: "820px" });
  draw(place, [{ type: "box", orientation: "h", y: range(names.length), lowerfence, q1, median, q3, upperfence, line: { color: "#5d87b3", width: 1.5 }, hoverinfo: "skip" }], {
    xaxis: axis(`share of a ${study.gene}'s variance`, { range: [-0.01, 1.01], tickformat: ".0%" }), dragmode: false,
    yaxis: named(names.map((name) => short(name, 36)), { range: [names.length - 0.4, -0.6] }), margin: { l: 10, r: 20, t: 6, b: 40 },
  });
}

function drawPValues(place, { histogram }) {
  const width = 1 / histogram.length;
  const y = Array.from(histogram);
  draw(place, [{ type: "bar", x: y.map((_, i) => (i + 0.5) * width), y, marker: { color: "#5d87b3" }, hoverinfo: "y" }], {
    xaxis: axis("p-value", { range: [0, 1] }), yaxis: axis(`${study.gene}s`), bargap: 0.06, shapes: [across(y.reduce((a, b) => a + b) * width)],
  });
}

function drawOutliers(place, samples, column) {
  if (!samples.distance) return absent(place, samples.reason ?? "There are too few samples to tell.");
  const { rows, distance, depth } = samples;
  const x = depth ? Array.from(depth) : range(rows.length).map((i) => i + 1);
  const { rings, names } = doubts(samples, x, distance, depth ? Math.log10 : undefined);
  draw(place, [...byColumn(column, rows, x, distance, pick(study.samples, rows).map(plain)), ...rings], {
    xaxis: axis(depth ? "counts in the fitted genes" : "sample", depth && { type: "log", exponentformat: "SI", minorloglabels: "complete", dtick: Math.max(...x) > 3 * Math.min(...x) ? "D2" : undefined }),
    yaxis: axis("distance", { range: [0, 1.3 * Math.max(study.outlying, ...distance.filter(Number.isFinite))] }), shapes: [across(study.outlying)],
    annotations: names,
  });
}

function drawControls(place, { controls }) {
  const { gene, mean, effect, differs } = controls;
  const trace = (own, marker) => points(pick(mean, own), pick(effect, own), own.map((i) => plain(geneName(gene[i]))), marker);
  const rows = range(gene.length);
  draw(place, [
    trace(rows.filter((i) => !differs[i]), { color: "#5d87b3", size: 5, opacity: 0.7 }),
    trace(rows.filter((i) => differs[i]), { color: UP, size: 7, symbol: "diamond" }),
  ], { xaxis: axis(`mean ${study.valueLabel}`, { zeroline: false }), yaxis: axis(`${study.effectLabel} that is left`) });
}
