# limma on log2 values with NA. Arguments: a folder with values.tsv and levels.txt, and "median" or "trend".
suppressMessages(library(limma))
arguments <- commandArgs(trailingOnly = TRUE)
y <- as.matrix(read.table(file.path(arguments[1], "values.tsv")))
level <- factor(readLines(file.path(arguments[1], "levels.txt")))
if (arguments[2] == "median") y <- sweep(y, 2, apply(y, 2, median, na.rm = TRUE))
fit <- eBayes(suppressWarnings(lmFit(y, model.matrix(~level))), trend = arguments[2] == "trend")
p <- fit$p.value[, -1, drop = FALSE]
write.table(cbind(fit$coefficients[, -1], p, apply(p, 2, p.adjust, "BH")), file.path(arguments[1], "limma.tsv"))
