/* A CUDA driver without a GPU. Device memory is host memory, and a module is the path of a library
   that was built with kernel.h. */
#include <cuda.h>
#include <dlfcn.h>
#include <string.h>
#include <ucontext.h>

enum { MOST_THREADS = 1024, SHARED_BYTES = 49152, STACK_BYTES = 1 << 17, MOST_CONTEXTS = 64 };
typedef void OneThread(unsigned block, unsigned size, unsigned index, void **arguments,
                       void (*barrier)(void));

/* The tests read and set these. A race is a read of device memory while a stream is busy. */
long long launches, stream_is_busy, races;

static char primary_context;
static __thread CUcontext contexts[MOST_CONTEXTS];
static __thread int depth;

static int has_context(void) { return depth && contexts[depth - 1] == &primary_context; }
static CUresult succeed_if(int condition) {
  return condition ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

int cudaRuntimeGetVersion(int *version) { return *version = 12060, 0; }
CUresult cuInit(unsigned flags) { return succeed_if(!flags); }
CUresult cuGetErrorName(CUresult status, const char **name) { return *name = "a pretend error", 0; }
CUresult cuDeviceGetCount(int *count) { return *count = 1, CUDA_SUCCESS; }
CUresult cuDeviceGet(CUdevice *device, int index) { return *device = index, succeed_if(!index); }

CUresult cuDeviceGetAttribute(int *value, int attribute, CUdevice device) {
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK: return *value = MOST_THREADS, CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK: return *value = SHARED_BYTES, CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: return *value = 8, CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: return *value = 6, CUDA_SUCCESS;
    default: return CUDA_ERROR_INVALID_VALUE;
  }
}

CUresult cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice device) {
  return *context = &primary_context, CUDA_SUCCESS;
}
CUresult cuDevicePrimaryCtxRelease(CUdevice device) { return CUDA_SUCCESS; }
CUresult cuCtxGetCurrent(CUcontext *context) {
  return *context = depth ? contexts[depth - 1] : NULL, CUDA_SUCCESS;
}
CUresult cuCtxPushCurrent_v2(CUcontext context) {
  if (!context || depth == MOST_CONTEXTS) return CUDA_ERROR_INVALID_VALUE;
  return contexts[depth++] = context, CUDA_SUCCESS;
}
CUresult cuCtxPopCurrent_v2(CUcontext *context) {
  if (!depth) return CUDA_ERROR_INVALID_CONTEXT;
  return *context = contexts[--depth], CUDA_SUCCESS;
}
CUresult cuCtxSynchronize(void) {
  if (!has_context()) return CUDA_ERROR_INVALID_CONTEXT;
  return stream_is_busy = 0, CUDA_SUCCESS;
}

CUresult cuMemAlloc(CUdeviceptr *address, size_t size) {
  return *address = (CUdeviceptr)malloc(size), succeed_if(size > 0);
}
CUresult cuMemFree(CUdeviceptr address) { return free((void *)address), CUDA_SUCCESS; }
CUresult cuMemcpyHtoD(CUdeviceptr target, const void *source, size_t size) {
  return memcpy((void *)target, source, size), CUDA_SUCCESS;
}
CUresult cuMemcpyDtoH(void *target, CUdeviceptr source, size_t size) {
  races += stream_is_busy;
  return memcpy(target, (void *)source, size), CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule *module, const void *image) {
  if (!has_context()) return CUDA_ERROR_INVALID_CONTEXT;
  return succeed_if((*module = dlopen(image, RTLD_NOW)) != NULL);
}
CUresult cuModuleLoadDataEx(CUmodule *module, const void *image, unsigned count, void *options,
                            void *values) {
  return cuModuleLoadData(module, image);
}
CUresult cuModuleUnload(CUmodule module) { return CUDA_SUCCESS; }
CUresult cuModuleGetFunction(CUfunction *function, CUmodule module, const char *name) {
  return *function = dlsym(module, "one_thread"), succeed_if(dlsym(module, name) != NULL);
}

/* Threads that share memory must meet at barriers, so each runs on a stack of its own. */
static struct {
  OneThread *thread;
  void **arguments;
  unsigned block, size, running, finished;
  ucontext_t scheduler, threads[MOST_THREADS];
  char done[MOST_THREADS];
} team;

static void barrier(void) { swapcontext(&team.threads[team.running], &team.scheduler); }

static void member(void) {
  team.thread(team.block, team.size, team.running, team.arguments, barrier);
  team.done[team.running] = 1, ++team.finished;
}

static void run_team(OneThread *thread, unsigned block, unsigned size, void **arguments) {
  char *stacks = malloc((size_t)size * STACK_BYTES);
  team.thread = thread, team.arguments = arguments, team.block = block, team.size = size;
  for (unsigned index = 0; index < size; ++index) {
    ucontext_t *own = &team.threads[index];
    getcontext(own);
    own->uc_stack.ss_sp = stacks + (size_t)index * STACK_BYTES, own->uc_stack.ss_size = STACK_BYTES;
    own->uc_link = &team.scheduler, team.done[index] = 0;
    makecontext(own, member, 0);
  }
  for (team.finished = 0; team.finished < size;)
    for (team.running = size; team.running--;)
      if (!team.done[team.running]) swapcontext(&team.scheduler, &team.threads[team.running]);
  free(stacks);
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned grid_y, unsigned grid_z,
                        unsigned size, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                        void *stream, void **arguments, void **extra) {
  if (!has_context()) return CUDA_ERROR_INVALID_CONTEXT;
  int is_a_line = grid_y * grid_z * block_y * block_z == 1;
  if (!blocks || !size || size > MOST_THREADS || shared_bytes > SHARED_BYTES || !is_a_line || extra)
    return CUDA_ERROR_INVALID_VALUE;
  ++launches;
  /* Backward, since a GPU promises no order. */
  for (unsigned block = blocks; block--;) {
    if (shared_bytes) run_team(function, block, size, arguments);
    else
      for (unsigned index = size; index--;) ((OneThread *)function)(block, size, index, arguments, 0);
  }
  return CUDA_SUCCESS;
}
