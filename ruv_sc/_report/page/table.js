"use strict";
// The table of genes. Only one page of it is in the document, so its length does not matter.

const PAGE = 12;

class GeneTable {
  constructor(onChoose) {
    Object.assign(this, { onChoose, sortBy: "p", descending: false, page: 0 });
    this.searchable = study.genes.map((id, gene) => [id.toLowerCase(), geneName(gene).toLowerCase()]);
    byId("search").oninput = byId("only-called").onchange = () => this.arrange();
    byId("previous").onclick = () => this.turn(this.page - 1);
    byId("next").onclick = () => this.turn(this.page + 1);
  }

  show(genes) {
    const number = (id, title, about, values) => ({ id, title, about, key: (i) => values[i], text: (i) => decimal(values[i]) });
    const chance = (id, title, about, logs) => ({ id, title, about, key: (i) => -logs[i], text: (i) => probability(logs[i]) });
    const name = (i) => geneName(genes.gene[i]);
    this.genes = genes;
    this.columns = [
      { id: "gene", title: "Gene", about: "", key: (i) => name(i).toLowerCase(), text: name },
      number("effect", study.effectTitle, study.effectLabel, genes.effect),
      { ...number("interval", `${study.level} interval`, "", genes.low), text: (i) => `${decimal(genes.low[i])} to ${decimal(genes.high[i])}` },
      genes.shrunk && number("shrunk", "Shrunk", "The effect, pulled towards zero by as much as it is uncertain", genes.shrunk),
      chance("p", "P-value", "", genes.logP),
      chance("fdr", "FDR", "The p-value, adjusted for the number of genes", genes.logFdr),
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
    const { gene, called } = this.genes;
    const words = byId("search").value.toLowerCase().split(/[\s,;]+/).filter(Boolean);
    const namesOf = (i) => this.searchable[gene[i]];
    const matches = (i) => !words.length || words.some((word) => namesOf(i).some((name) => name.includes(word)));
    const onlyCalled = byId("only-called").checked;
    const rows = range(gene.length).filter((i) => (called[i] || !onlyCalled) && matches(i));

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
      : "No gene matches. Only genes with an estimate are listed.";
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

  mark(gene) {
    this.chosen = gene;
    this.turn(this.page);
  }
}
