/* A stand-in for NVIDIA's driver, so that real numba-cuda runs without a GPU. It shows one A100 whose memory is the
   host's, and executes no kernel. Any call that is not defined here succeeds and does nothing. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

/* For tests: a function that sees each launch, and what a launch returns. */
void (*on_launch)(void *kernel, unsigned blocks, unsigned threads, unsigned shared, void **parameters);
int launch_status;

static __thread void *context;
static int nothing(void) { return 0; }

int cuGetProcAddress_v2(const char *name, void **function, int version, unsigned long flags, int *status) {
    void *own = dlsym(dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD), name);
    *function = own ? own : (void *)nothing;
    if (status) *status = 0;
    return 0;
}

int cuDriverGetVersion(int *version) { *version = 13000; return 0; }
int cuDeviceGetCount(int *count) { *count = 1; return 0; }
int cuDeviceGet(int *device, int number) { *device = 0; return 0; }
int cuDeviceGetName(char *name, int length, int device) { strncpy(name, "stand-in", length); return 0; }
int cuDeviceGetUuid(char *bytes, int device) { memset(bytes, 1, 16); return 0; }
int cuDeviceGetAttribute(int *value, int which, int device) {
    enum { PROCESSORS = 16, CAPABILITY_MAJOR = 75 };
    *value = which == PROCESSORS ? 108 : which == CAPABILITY_MAJOR ? 8 : 0;
    return 0;
}

int cuDevicePrimaryCtxRetain(void **primary, int device) { *primary = &launch_status; return 0; }
int cuCtxGetCurrent(void **current) { *current = context; return 0; }
int cuCtxSetCurrent(void *current) { context = current; return 0; }
int cuCtxPushCurrent(void *current) { context = current; return 0; }
int cuCtxPopCurrent(void **current) { if (current) *current = context; context = 0; return 0; }
int cuCtxGetDevice(int *device) { *device = 0; return 0; }

int cuMemGetInfo(size_t *available, size_t *total) { *available = *total = 1ul << 33; return 0; }
int cuMemAlloc(void **address, size_t bytes) { *address = malloc(bytes); return 0; }
int cuMemFree(void *address) { free(address); return 0; }
int cuMemsetD8(void *to, unsigned char value, size_t bytes) { memset(to, value, bytes); return 0; }
int cuMemcpyHtoD(void *to, void *from, size_t bytes) { memcpy(to, from, bytes); return 0; }
int cuMemcpyDtoH(void *to, void *from, size_t bytes) { memcpy(to, from, bytes); return 0; }

/* A kernel's handle is its name. */
int cuLibraryLoadData(void **library) { *library = malloc(1); return 0; }
int cuLibraryGetKernel(void **kernel, void *library, const char *name) { *kernel = strdup(name); return 0; }
int cuKernelGetAttribute(int *value) { *value = 0; return 0; }

int cuLaunchKernel(void *kernel, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                   unsigned shared, void *stream, void **parameters, void **extra) {
    enum { INVALID_VALUE = 1 };
    if (!context || stream || extra || gy != 1 || gz != 1 || by != 1 || bz != 1) return INVALID_VALUE;
    if (on_launch) on_launch(kernel, gx, bx, shared, parameters);
    return launch_status;
}

int cuLaunchKernelEx(unsigned *shape, void *kernel, void **parameters, void **extra) {
    return cuLaunchKernel(kernel, shape[0], shape[1], shape[2], shape[3], shape[4], shape[5], shape[6], 0, parameters, extra);
}
