/* An NVRTC that has g++ build KeOps' kernel for driver.c. The "cubin" is that library's path.
   KERNEL_HEADER and LIBRARY_FOLDER are defined when this is compiled. */
#include <nvrtc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct Program {
  const char *source;
  char path[4096];
};

const char *nvrtcGetErrorString(nvrtcResult status) { return "a pretend error"; }

nvrtcResult nvrtcCreateProgram(nvrtcProgram *program, const char *source, const char *name,
                               int count, const char *const *headers, const char *const *names) {
  static int programs;
  *program = malloc(sizeof **program);
  (*program)->source = source;
  sprintf((*program)->path, "%s/keops-%d-%d.so", LIBRARY_FOLDER, getpid(), ++programs);
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcCompileProgram(nvrtcProgram program, int count, const char *const *options) {
  char command[3 * sizeof program->path];
  sprintf(command, "g++ -xc++ -std=c++17 -O1 -w -shared -fPIC -include '%s' - -o '%s'",
          KERNEL_HEADER, program->path);
  FILE *compiler = popen(command, "w");
  fprintf(compiler, "%s\nONE_THREAD_OF(GpuConv1DOnDevice_ranges)\n", program->source);
  return pclose(compiler) ? NVRTC_ERROR_COMPILATION : NVRTC_SUCCESS;
}

nvrtcResult nvrtcGetCUBINSize(nvrtcProgram program, size_t *size) {
  return *size = strlen(program->path) + 1, NVRTC_SUCCESS;
}
nvrtcResult nvrtcGetCUBIN(nvrtcProgram program, char *cubin) {
  return strcpy(cubin, program->path), NVRTC_SUCCESS;
}
nvrtcResult nvrtcDestroyProgram(nvrtcProgram *program) { return free(*program), NVRTC_SUCCESS; }
