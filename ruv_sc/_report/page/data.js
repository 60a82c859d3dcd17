"use strict";
// The data that the page carries. A block is decoded when it is first needed, so many cell types cost nothing at first.

const ARRAYS = { float32: Float32Array, int32: Int32Array, uint8: Uint8Array };
const decoded = new Map();
const byId = (id) => document.getElementById(id);

function decodeArray(_, value) {
  if (!value?.dtype) return value;
  const text = atob(value.base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new ARRAYS[value.dtype](bytes.buffer);
}

function block(name) {
  if (!decoded.has(name)) decoded.set(name, JSON.parse(byId(`data-${name}`).textContent, decodeArray));
  return decoded.get(name);
}

const study = block("study");
const genesOf = (test) => block(`test-${test}`); // in order of their p-values
const samplesOf = (test) => block(`group-${study.tests[test].term * study.groups.length + study.tests[test].group}`);
const termOf = (test) => study.terms[study.tests[test].term];
const effectLabel = (test) => (study.tests[test].joint ? "clearest " : "") + study.effectLabel;
const geneName = (gene) => study.symbols?.[gene] || study.genes[gene];
const range = (length) => Array.from({ length }, (_, i) => i);

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function decimal(value) {
  if (!Number.isFinite(value)) return value > 0 ? "∞" : value < 0 ? "−∞" : "–";
  const small = value !== 0 && Math.abs(value) < 0.01;
  return (small ? value.toPrecision(2) : value.toFixed(2)).replace("-", "−");
}

// An effect may be tiny because of its unit, so it is 0 only if it vanishes beside the width of its own interval.
function effectText(genes, name, i) {
  const value = genes[name][i];
  const width = genes.high[i] - genes.low[i];
  return Number.isFinite(width) && Math.abs(value) < 1e-3 * width ? "0" : decimal(value);
}

// P-values travel as −log10, since the smallest do not fit in 32 bits.
function probability(minusLog) {
  if (Number.isNaN(minusLog)) return "–";
  return minusLog > 3 ? (10 ** -minusLog).toExponential(1) : (10 ** -minusLog).toPrecision(2);
}
