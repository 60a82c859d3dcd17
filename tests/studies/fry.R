# limma's fry on voom's values, called as its manual says. The argument is a folder with the problem in it.
suppressMessages(library(edgeR))

folder <- commandArgs(trailingOnly = TRUE)[1]
x <- as.matrix(read.table(file.path(folder, "design.tsv")))
counts <- matrix(readBin(file.path(folder, "counts.f64"), "double", 1e8), ncol = nrow(x), byrow = TRUE)
sets <- lapply(strsplit(readLines(file.path(folder, "sets.txt")), " "), as.integer)
names(sets) <- seq_along(sets)
tested <- fry(voom(calcNormFactors(DGEList(counts)), x), sets, x, contrast = ncol(x), sort = "none")
write.table(tested[c("Direction", "PValue")], file.path(folder, "fry.tsv"), sep = "\t", row.names = FALSE)
