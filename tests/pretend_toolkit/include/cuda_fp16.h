/* KeOps names this type, though nothing here computes in half precision. */
#pragma once
struct half2 {
  unsigned short low, high;
};
