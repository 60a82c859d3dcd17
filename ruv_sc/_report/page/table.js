"use strict";
// The table of genes. Only one page of it is in the document, so its length does not matter.

const PAGE = 12;

class GeneTable {
  constructor(onChoose) {
    Object.assign(this, { onChoose, sortBy: "p", descending: false, page: 0 });
    this.searchable = study.genes.map((id, gene) => [id.toLowerCase(), geneName(gene).toLowerCase()]);
    byId("filter-name").textContent = `|${study.effectTitle}| ≥`;
    byId("download").onclick = () => this.download();
    byId("search").oninput = byId("min-effect").oninput = byId("only-called").onchange = () => this.arrange();
    byId("previous").onclick = () => this.turn(this.page - 1);
    byId("next").onclick = () => this.turn(this.page + 1);
  }

  show(test) {
    const genes = genesOf(test);
    const number = (id, title, about, array) => ({ id, title, about, key: (i) => genes[array][i], text: (i) => effectText(genes, array, i) });
    const chance = (id, title, about, logs) => ({ id, title, about, key: (i) => (genes.control[i] ? NaN : -logs[i]), text: (i) => probability(logs[i]) });
    const name = (i) => geneName(genes.gene[i]);
    Object.assign(this, { test, genes });
    this.columns = [
      { id: "gene", title: study.gene[0].toUpperCase() + study.gene.slice(1), about: "", key: (i) => name(i).toLowerCase(), text: name },
      number("effect", (study.tests[test].joint ? "Clearest " : "") + study.effectTitle, effectLabel(test), "effect"),
      { ...number("interval", `${study.level} interval`, "", "low"), text: (i) => `${effectText(genes, "low", i)} to ${effectText(genes, "high", i)}` },
      genes.shrunk && number("shrunk", "Shrunk", "The effect, pulled towards zero by as much as it is uncertain", "shrunk"),
      chance("p", "P-value", "", genes.logP),
      chance("fdr", "FDR", "The p-value, adjusted for the number of tests", genes.logFdr),
      genes.survives && {
        id: "specific",
        title: "Specific",
        about: "Whether the call also survives the removal of every factor",
        key: (i) => (genes.called[i] ? -genes.survives[i] : NaN),
        text: (i) => (genes.called[i] ? (genes.survives[i] ? "yes" : "no") : ""),
      },
    ].filter(Boolean);
    byId("gene-table").tHead.rows[0].replaceChildren(...this.columns.map((column) => this.heading(column)));
    this.arrange();
  }

  heading(column) {
    column.cell = Object.assign(element("th"), { title: column.about, id: `sort-${column.id}` });
    column.cell.append(element("button", column.title));
    column.cell.onclick = () => {
      this.descending = this.sortBy === column.id && !this.descending;
      this.sortBy = column.id;
      this.arrange();
    };
    return column.cell;
  }

  arrange() {
    const { gene, called, effect } = this.genes;
    const words = byId("search").value.toLowerCase().split(/[\s,;]+/).filter(Boolean);
    const namesOf = (i) => this.searchable[gene[i]];
    const matches = (i) => !words.length || words.some((word) => namesOf(i).some((name) => name.includes(word)));
    const onlyCalled = byId("only-called").checked;
    const least = Math.abs(+byId("min-effect").value);
    const rows = range(gene.length).filter((i) => (called[i] || !onlyCalled) && !(Math.abs(effect[i]) < least) && matches(i));

    const keys = range(gene.length).map(this.columns.find((column) => column.id === this.sortBy).key);
    const missing = (i) => Number.isNaN(keys[i]);
    const compare = (a, b) => (keys[a] > keys[b]) - (keys[a] < keys[b]);
    // CD4 must not be lost among CD40, CD44 and the rest.
    const exact = (i) => words.some((word) => namesOf(i).includes(word));
    this.rows = rows.sort((a, b) => exact(b) - exact(a) || missing(a) - missing(b) || (this.descending ? -1 : 1) * compare(a, b));
    for (const { id, cell } of this.columns) {
      cell.setAttribute("aria-sort", id !== this.sortBy ? "none" : this.descending ? "descending" : "ascending");
    }
    this.turn(0);
  }

  turn(page) {
    const first = page * PAGE;
    const shown = this.rows.slice(first, first + PAGE);
    this.page = page;
    byId("gene-table").tBodies[0].replaceChildren(...shown.map((i) => this.row(i)));
    byId("shown").textContent = shown.length
      ? `${first + 1} to ${first + shown.length} of ${this.rows.length.toLocaleString("en")}`
      : `No ${study.gene} matches. Only those with an estimate are listed.`;
    byId("previous").disabled = page === 0;
    byId("next").disabled = first + PAGE >= this.rows.length;
  }

  row(i) {
    const { gene, called, effect, control } = this.genes;
    const row = element("tr", "", gene[i] === this.chosen ? "current" : "");
    const [name, ...numbers] = this.columns.map((column) => column.text(i));
    row.append(element("td", "", called[i] ? (effect[i] > 0 ? "up" : "down") : ""), ...numbers.map((text) => element("td", text)));
    row.cells[0].append(element("button", name));
    row.cells[0].title = study.genes[gene[i]];
    if (control[i]) row.cells[this.columns.findIndex(({ id }) => id === "fdr")].textContent = "control";
    row.onclick = () => this.onChoose(gene[i]);
    return row;
  }

  // The rows that match, in their order, under the names that the library's table has.
  download() {
    const { genes } = this;
    const { label, group, contrast, joint } = study.tests[this.test];
    // A spreadsheet would run text that starts like a formula.
    const text = (value) => `"${value.replace(/^(?=\s*[=+\-@]|\t)/, "'").replaceAll('"', '""').replaceAll("\r", " ")}"`;
    const number = (value) => (Number.isNaN(value) ? "NA" : `${+value.toPrecision(5)}`.replace("Infinity", "Inf"));
    const fields = Object.entries({
      variable: (i) => text(study.genes[genes.gene[i]]),
      symbol: study.symbols && ((i) => text(study.symbols[genes.gene[i]])),
      group: study.groups[group] && (() => text(study.groups[group])),
      contrast: () => text(study.contrasts[contrast]),
      [joint ? "clearest_log_fc" : "log_fc"]: (i) => number(genes.effect[i]),
      ci_low: (i) => number(genes.low[i]),
      ci_high: (i) => number(genes.high[i]),
      log_fc_shrunk: genes.shrunk && ((i) => number(genes.shrunk[i])),
      p_value: (i) => number(10 ** -genes.logP[i]),
      adj_p_value: (i) => number(10 ** -genes.logFdr[i]),
    }).filter(([, value]) => value);
    const lines = [fields.map(([name]) => name), ...this.rows.map((i) => fields.map(([, value]) => value(i)))];
    // The mark at the start tells Excel that the file is UTF-8.
    const file = new Blob(["\ufeff", ...lines.map((line) => `${line.join(",")}\n`)], { type: "text/csv" });
    const name = label.replace(/[^\p{L}\p{N}+]+/gu, "_").replace(/^_|_$/g, "").slice(0, 80) || "genes";
    const link = Object.assign(element("a"), { href: URL.createObjectURL(file), download: `${name}.csv` });
    link.click();
    URL.revokeObjectURL(link.href);
  }

  mark(gene) {
    this.chosen = gene;
    this.turn(this.page);
  }
}
