"use strict";
// What is shown: one test (a contrast in a group), and one gene of it.

const TOP_GENES = 8;
const state = { test: study.first, gene: undefined };
const table = new GeneTable(chooseGene);
const all = (selector) => document.querySelectorAll(selector);

function chooseTest(test) {
  const { group, contrast, label, tested } = study.tests[test];
  if (termOf(test) !== termOf(state.test)) byId("colour").selectedIndex = termOf(test).colour;
  state.test = test;
  byId("group").selectedIndex = group;
  byId("contrast").selectedIndex = contrast;
  for (const row of all("[data-test]")) row.classList.toggle("current", +row.dataset.test === test);
  for (const section of all("[data-answer]")) section.hidden = +section.dataset.answer !== test;
  for (const sentence of all("[data-removal]")) sentence.hidden = +sentence.dataset.removal !== test;
  for (const small of all(".test-label")) small.textContent = label;
  for (const small of all(".group-label")) small.textContent = study.groups[group];
  byId("details").hidden = !tested;
  if (!tested) return;

  const [genes, samples] = [genesOf(test), samplesOf(test)];
  byId("controls-panel").hidden = !genes.controls;
  byId("weights-panel").hidden = !samples.weights;
  table.show(test);
  chooseGene(state.followed !== undefined && genes.gene.includes(state.followed) ? state.followed : genes.gene[0], false);
  showTopGenes(genes, samples);
  showSets(genes.sets, study.tests[test].joint);
  showComponents();
  byId("missing-panel").hidden = !samples.missing;
  if (samples.missing) drawMissing(byId("missing-samples"), byId("missing-levels"), test);
  byId("variance-panel").hidden = !samples.variance;
  byId("variance-genes").textContent = samples.variance?.genes;
  if (samples.variance) drawVariance(byId("variance"), samples.variance);
  drawFactors(byId("factors"), samples);
  if (genes.controls) drawControls(byId("controls"), genes);
  drawPValues(byId("p-values"), genes);
  drawOutliers(byId("outliers"), samples, study.columns[termOf(test).colour]);
  if (samples.weights) drawWeights(byId("weights"), test);
  for (const plot of all("#quality .js-plotly-plot:not(.absent)")) if (plot.offsetParent) Plotly.Plots.resize(plot);
}

// A gene that the reader chose is followed from one test to the next.
function chooseGene(gene, follow = true) {
  const genes = genesOf(state.test);
  const at = genes.gene.indexOf(gene);
  const { contrast } = study.tests[state.test];
  if (follow) state.followed = gene;
  table.mark(gene);
  byId("gene-name").textContent = [...new Set([geneName(gene), study.genes[gene]])].join(" · ");
  byId("gene-summary").textContent =
    `${effectLabel(state.test)} ${effectText(genes, "effect", at)} (${study.level} interval ${effectText(genes, "low", at)} to ${effectText(genes, "high", at)}), ` +
    (genes.control[at] ? "a control" : `FDR ${probability(genes.logFdr[at])}`);
  drawVolcano(byId("volcano"), state.test, gene, chooseGene);
  drawCounts(byId("gene-counts"), state.test, gene);
  if (study.tests.length > 1) {
    const beside = (other) => (study.groups.length > 1 ? other.contrast === contrast : !other.joint);
    drawEffects(byId("gene-effects"), range(study.tests.length).filter((test) => beside(study.tests[test])), gene, state.test);
  }
}

function showTopGenes(genes, samples) {
  const holder = byId("top-genes");
  const top = Array.from(genes.gene).filter((_, i) => !genes.control[i]).slice(0, samples.genes ? TOP_GENES : 1);
  for (const plot of holder.children) Plotly.purge(plot);
  holder.replaceChildren(...top.map(() => element("div", "", "plot")));
  const { split } = termOf(state.test);
  const key = (level, i) => Object.assign(element("span", ` ● ${level}`), { style: `color: ${PALETTE[i % PALETTE.length]}` });
  byId("top-legend").replaceChildren(...(split ? [`${split.name}:`, ...split.levels.slice(0, MOST_IN_LEGEND).map(key)] : []));
  top.forEach((gene, i) => drawCounts(holder.children[i], state.test, gene, geneName(gene)));
}

function showSets(sets, withContrast) {
  byId("sets").hidden = !sets;
  if (!sets) return;
  const columns = Object.entries({
    Contrast: withContrast && ((i) => sets.contrast[i]),
    Genes: (i) => sets.size[i],
    [`Mean ${study.effectTitle}`]: (i) => decimal(sets.effect[i]),
    FDR: (i) => probability(sets.logFdr[i]),
    "Leading genes": (i) => sets.leading_genes[i],
  }).filter(([, text]) => text);
  const row = (name, i) => {
    const line = element("tr");
    line.append(element("td", "", sets.called[i] ? (sets.rises[i] ? "up" : "down") : ""), ...columns.map(([, text]) => element("td", text(i))));
    const button = line.cells[0].appendChild(element("button", `${sets.rises[i] ? "↑" : "↓"}\u00a0`));
    button.append(...name.split(/(?<=_)/).flatMap((part) => [part, element("wbr")]));
    line.onclick = () => {
      byId("search").value = sets.leading_genes[i];
      table.arrange();
      byId("genes").scrollIntoView({ behavior: "smooth" });
    };
    return line;
  };
  byId("sets-summary").textContent = sets.summary;
  byId("set-table").tHead.rows[0].replaceChildren(element("th", "Set"), ...columns.map(([title]) => element("th", title)));
  byId("set-table").tBodies[0].replaceChildren(...sets.set.map(row));
}

function showComponents() {
  for (const stage of ["before", "after"]) {
    drawComponents(byId(`pca-${stage}`), samplesOf(state.test), stage, study.columns[byId("colour").selectedIndex]);
  }
}

function offer(id, labels, onChange) {
  byId(id).append(...labels.map((label) => element("option", label)));
  byId(id).onchange = onChange;
}

const chooseSelected = () => chooseTest(byId("group").selectedIndex * study.contrasts.length + byId("contrast").selectedIndex);
offer("group", study.groups, chooseSelected);
offer("contrast", study.contrasts, chooseSelected);
offer("colour", study.columns.map((column) => column.name), showComponents);
for (const row of all("[data-test]")) {
  row.onclick = () => {
    chooseTest(+row.dataset.test);
    document.querySelector("[data-answer]:not([hidden])").scrollIntoView({ behavior: "smooth" });
  };
}
byId("colour").selectedIndex = termOf(study.first).colour;
byId("weights-origin").textContent = study.learntWeights ? `Learnt from all ${study.gene}s: a noisy sample counts for less.` : "As they were given.";
chooseTest(study.first);
