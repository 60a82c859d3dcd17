"""What any work needs of the machine: threads, progress bars, compilation, memory and safe writing."""
