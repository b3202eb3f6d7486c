/* KeOps looks for this file beside cuda_fp16.h. */
