# A whole analysis as the packages' manuals have it. Arguments: voom or edger, the counts, the sheet, the column, the table.
suppressMessages(library(edgeR))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- read.delim(arguments[2], row.names = 1, check.names = FALSE)
design <- model.matrix(~ factor(read.delim(arguments[3])[[arguments[4]]]))
y <- DGEList(counts)
y <- calcNormFactors(y[filterByExpr(y, design), , keep.lib.sizes = FALSE])
table <- if (arguments[1] == "voom") {
  topTable(eBayes(lmFit(voom(y, design), design)), 2, Inf)
} else {
  topTags(glmQLFTest(glmQLFit(estimateDisp(y, design), design, robust = TRUE), 2), Inf)$table
}
write.table(table, arguments[5], sep = "\t")
