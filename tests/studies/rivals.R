# R's own packages on saved problems, called as their manuals say. Arguments: a tool, then the problems' folders.
suppressMessages(library(edgeR))

from_limma <- function(fit, column) {
  fit <- eBayes(fit)
  data.frame(fit$coefficients[, column], fit$p.value[, column], fit$df.total)
}

tools <- list(
  edger = function(y, x) {
    fit <- glmQLFit(estimateDisp(y, x), x, robust = TRUE)
    tested <- glmQLFTest(fit, ncol(x))
    data.frame(tested$table$logFC, tested$table$PValue, tested$df.total)
  },
  voom = function(y, x) from_limma(lmFit(voom(y, x), x), ncol(x)),
  voom_weights = function(y, x) from_limma(lmFit(voomWithQualityWeights(y, x), x), ncol(x)),
  deseq2 = function(y, x) {
    data <- suppressMessages(DESeq2::DESeqDataSetFromMatrix(round(y$counts), data.frame(row.names = colnames(y)), x))
    tested <- DESeq2::results(DESeq2::DESeq(data, quiet = TRUE))
    data.frame(tested$log2FoldChange, tested$pvalue, Inf)
  },
  sva = function(y, x) {
    capture.output(found <- sva::svaseq(cpm(y), x, x[, -ncol(x), drop = FALSE]))
    wider <- if (found$n.sv) cbind(x, found$sv) else x
    from_limma(lmFit(voom(y, wider), wider), ncol(x))
  },
  tmm = function(y, x) data.frame(y$samples$lib.size * y$samples$norm.factors, DESeq2::estimateSizeFactorsForMatrix(y$counts))
)

arguments <- commandArgs(trailingOnly = TRUE)
for (folder in arguments[-1]) {
  set.seed(1)
  x <- as.matrix(read.table(file.path(folder, "design.tsv")))
  counts <- matrix(readBin(file.path(folder, "counts.f64"), "double", 1e8), ncol = nrow(x), byrow = TRUE)
  start <- Sys.time()
  y <- if (file.exists(file.path(folder, "sizes.tsv"))) {
    DGEList(counts, lib.size = scan(file.path(folder, "sizes.tsv"), quiet = TRUE) * mean(colSums(counts)))
  } else {
    calcNormFactors(DGEList(counts))
  }
  answer <- tools[[arguments[1]]](y, x)
  cat(as.numeric(Sys.time() - start, units = "secs"), file = file.path(folder, paste0(arguments[1], ".seconds")))
  write.table(answer, file.path(folder, paste0(arguments[1], ".tsv")), sep = "\t", row.names = FALSE, col.names = FALSE)
}
