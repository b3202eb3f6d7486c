/* A CUDA driver without a GPU. A module is the path of a kernel that was built for the CPU. */
#include <dlfcn.h>
#include <stddef.h>

enum { SUCCESS, INVALID_VALUE, NO_CONTEXT = 201 };
static __thread int contexts;
long long launches, threads;

int cuInit(unsigned flags) { return flags ? INVALID_VALUE : SUCCESS; }
int cuDeviceGetCount(int *count) { return *count = 1, SUCCESS; }
int cuDeviceGet(int *device, int index) { return *device = index, index ? INVALID_VALUE : SUCCESS; }
int cuGetErrorName(int status, const char **name) { return *name = "a pretend error", SUCCESS; }
int cuDevicePrimaryCtxRetain(void **context, int device) { return *context = &launches, SUCCESS; }
int cuCtxPopCurrent_v2(void **context) { return contexts-- > 0 ? SUCCESS : NO_CONTEXT; }

int cuCtxPushCurrent_v2(void *context) {
  return context == &launches ? (++contexts, SUCCESS) : INVALID_VALUE;
}

int cuDeviceGetAttribute(int *value, int attribute, int device) {
  *value = attribute == 75 ? 8 : 6;
  return attribute == 75 || attribute == 76 ? SUCCESS : INVALID_VALUE;
}

int cuModuleLoadData(void **module, const char *image) {
  return !contexts ? NO_CONTEXT : (*module = dlopen(image, RTLD_NOW)) ? SUCCESS : INVALID_VALUE;
}

int cuModuleGetFunction(void **function, void *module, const char *name) {
  *function = dlsym(module, "one_thread");
  return dlsym(module, name) ? SUCCESS : INVALID_VALUE;
}

int cuLaunchKernel(void (*thread)(unsigned, unsigned, unsigned, void **), unsigned blocks,
                   unsigned grid_y, unsigned grid_z, unsigned size, unsigned block_y,
                   unsigned block_z, unsigned shared, void *stream, void **arguments, void **extra) {
  if (!contexts) return NO_CONTEXT;
  if (!blocks || !size || size > 1024 || grid_y * grid_z * block_y * block_z != 1 || extra)
    return INVALID_VALUE;
  ++launches;
  /* Backward, since a GPU promises no order. */
  for (unsigned block = blocks; block--;)
    for (unsigned index = size; index--;) thread(block, size, index, arguments);
  return SUCCESS;
}
