// Put before a CUDA kernel, this makes it a library for driver.c.
#include <cmath>
#include <cstring>
#include <utility>

using std::abs;

#define __global__
#define __shared__
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
static void (*let_the_others_run)();

static void __syncthreads() {
  unsigned own = threadIdx.x;
  let_the_others_run();
  threadIdx.x = own;
}

static double __longlong_as_double(long long bits) {
  double value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

template <class... Types, size_t... Places>
static void call(void (*kernel)(Types...), void **arguments, std::index_sequence<Places...>) {
  kernel(*static_cast<Types *>(arguments[Places])...);
}

template <class... Types> static void call(void (*kernel)(Types...), void **arguments) {
  call(kernel, arguments, std::index_sequence_for<Types...>());
}

// This goes after the kernel. `yj` is what KeOps calls a block's shared memory.
#define ONE_THREAD_OF(KERNEL)                                                                   \
  asm(".pushsection .bss; .balign 64; .globl yj; yj: .zero 49152; .popsection");                \
  extern "C" void one_thread(unsigned block, unsigned size, unsigned index, void **arguments,   \
                             void (*barrier)()) {                                               \
    blockIdx.x = block, blockDim.x = size, threadIdx.x = index, let_the_others_run = barrier;   \
    call(KERNEL, arguments);                                                                    \
  }
