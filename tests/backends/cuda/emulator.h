// Runs CUDA source on one CPU thread: one block at a time, with a fiber for each of its threads.
//
// A warp runs as far ahead as barriers allow before the next one starts, and blocks, warps and lanes go in the order
// that the caller chooses, so a missing barrier gives wrong numbers. Races between blocks cannot be seen here.
#pragma once
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <functional>
#include <numeric>
#include <random>
#include <string>
#include <utility>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(...)
#define __sanitizer_finish_switch_fiber(...)
#define ASAN_UNPOISON_MEMORY_REGION(...)
#endif

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)

struct dim3 { unsigned x, y, z; };
struct float2 { float x, y; };
static dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

constexpr size_t STACK = 64 << 10;
constexpr unsigned MOST_THREADS = 1024;

#if defined(__x86_64__) && defined(__linux__)
// swapcontext makes a system call at every switch. Saving the callee's registers by hand is ten times faster.
extern "C" void emulator_switch(void** save, void* resume);
asm(".text; .hidden emulator_switch; .globl emulator_switch; emulator_switch:\n"
    "push %r15; push %r14; push %r13; push %r12; push %rbx; push %rbp; mov %rsp, (%rdi); mov %rsi, %rsp\n"
    "pop %rbp; pop %rbx; pop %r12; pop %r13; pop %r14; pop %r15; ret\n");
struct Context {
    void* top;
    void prepare(char* stack, size_t size, void (*start)()) {
        void** frame = reinterpret_cast<void**>(stack + size) - 8;
        ASAN_UNPOISON_MEMORY_REGION(frame - 512, 520 * sizeof(void*));
        frame[6] = reinterpret_cast<void*>(start), frame[7] = nullptr, top = frame;
    }
    void switch_to(Context& other) { emulator_switch(&top, other.top); }
};
#else
struct Context {
    ucontext_t state;
    void prepare(char* stack, size_t size, void (*start)()) {
        getcontext(&state);
        state.uc_stack.ss_sp = stack, state.uc_stack.ss_size = size;
        makecontext(&state, start, 0);
    }
    void switch_to(Context& other) { swapcontext(&state, &other.state); }
};
#endif

enum class State { ready, at_barrier, at_shuffle, finished };
struct Fiber { Context context; State state; unsigned partner; uint64_t offered, received; };

static Fiber fibers[MOST_THREADS];
static Context scheduler;
static char* stacks;
static const void* host_stack;
static size_t host_stack_size;
static std::function<void()> kernel_call;

static void wait(State state) {
    [[maybe_unused]] void* saved = nullptr;
    Fiber& self = fibers[threadIdx.x];
    self.state = state;
    __sanitizer_start_switch_fiber(state == State::finished ? nullptr : &saved, host_stack, host_stack_size);
    self.context.switch_to(scheduler);
    __sanitizer_finish_switch_fiber(saved, &host_stack, &host_stack_size);
}

static void fiber_main() {
    __sanitizer_finish_switch_fiber(nullptr, &host_stack, &host_stack_size);
    kernel_call();
    wait(State::finished);
}

static void resume(unsigned thread) {
    [[maybe_unused]] void* saved = nullptr;
    threadIdx = {thread, 0, 0};
    __sanitizer_start_switch_fiber(&saved, stacks + thread * STACK, STACK);
    scheduler.switch_to(fibers[thread].context);
    __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
}

static unsigned count_in(State state, unsigned first, unsigned count) {
    return std::count_if(fibers + first, fibers + first + count, [=](const Fiber& f) { return f.state == state; });
}

// False if only some lanes reach a shuffle, which is undefined on a GPU.
static bool run_warp(unsigned first, const std::vector<unsigned>& lanes) {
    for (;;) {
        for (unsigned lane : lanes)
            if (fibers[first + lane].state == State::ready) resume(first + lane);
        const unsigned shuffling = count_in(State::at_shuffle, first, 32);
        if (shuffling < 32) return !shuffling;
        for (Fiber* f = fibers + first; f < fibers + first + 32; ++f)
            f->received = fibers[first + f->partner].offered, f->state = State::ready;
    }
}

// `order` is 0 for forward, 1 for reverse, or the seed of a shuffle. Returns a message, or null.
static const char* launch(const unsigned* shape, int order) {
    gridDim = {shape[0], shape[1], 1}, blockDim = {shape[2], 1, 1};
    const unsigned threads = blockDim.x;
    if (!gridDim.x || !gridDim.y || gridDim.y > 65535 || !threads || threads > MOST_THREADS || threads % 32)
        return "invalid launch configuration";
    if (!stacks) stacks = (char*)mmap(nullptr, STACK * MOST_THREADS, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    std::mt19937 random(order);
    auto ordered = [&](unsigned count) {
        std::vector<unsigned> items(count);
        std::iota(items.begin(), items.end(), 0u);
        if (order == 1) std::reverse(items.begin(), items.end());
        if (order > 1) std::shuffle(items.begin(), items.end(), random);
        return items;
    };
    const auto lanes = ordered(32), warps = ordered(threads / 32);
    for (unsigned block : ordered(gridDim.x * gridDim.y)) {
        blockIdx = {block % gridDim.x, block / gridDim.x, 0};
        for (unsigned t = 0; t < threads; ++t)  // the stagger keeps the stacks' tops out of one cache set
            fibers[t].context.prepare(stacks + t * STACK, STACK - t % 64 * 64, fiber_main);
        for (unsigned waiting = threads; waiting; waiting = count_in(State::at_barrier, 0, threads)) {
            if (waiting < threads) return "only some threads reach a barrier";
            for (unsigned t = 0; t < threads; ++t) fibers[t].state = State::ready;
            for (unsigned warp : warps)
                if (!run_warp(32 * warp, lanes)) return "only some lanes reach a shuffle";
        }
    }
    return nullptr;
}

template <class... Types, size_t... Places>
void apply(void (*kernel)(Types...), void** values, std::index_sequence<Places...>) {
    kernel(*static_cast<Types*>(values[Places])...);
}

template <class... Types> const char* run(void (*kernel)(Types...), const unsigned* shape, int order, void** values) {
    kernel_call = [=] { apply(kernel, values, std::index_sequence_for<Types...>{}); };
    return launch(shape, order);
}

// NumPy's name for a type, with a star for a pointer.
template <class T> std::string type_name() {
    if constexpr (std::is_pointer_v<T>) return type_name<std::remove_cv_t<std::remove_pointer_t<T>>>() + "*";
    else if constexpr (std::is_same_v<T, bool>) return "bool";
    else if constexpr (std::is_same_v<T, float2>) return "complex64";
    else return (std::is_floating_point_v<T> ? "float" : std::is_signed_v<T> ? "int" : "uint") + std::to_string(8 * sizeof(T));
}

template <class... Types> const char* signature(void (*)(Types...)) {
    static const std::string text = ((type_name<Types>() + " ") + ...);
    return text.c_str();
}

}  // namespace emulator

static inline void __syncthreads() { emulator::wait(emulator::State::at_barrier); }

template <class T> T __shfl_xor_sync(unsigned, T value, unsigned bits) {
    emulator::Fiber& self = emulator::fibers[threadIdx.x];
    self.partner = (threadIdx.x ^ bits) % 32;
    memcpy(&self.offered, &value, sizeof value);
    emulator::wait(emulator::State::at_shuffle);
    memcpy(&value, &self.received, sizeof value);
    return value;
}

static inline unsigned atomicAdd(unsigned* place, unsigned value) { return std::exchange(*place, *place + value); }
template <class T> T atomicMin(T* place, T value) { return std::exchange(*place, value < *place ? value : *place); }
static inline float2 make_float2(float x, float y) { return {x, y}; }
static inline unsigned __float_as_uint(float value) { unsigned bits; memcpy(&bits, &value, 4); return bits; }
static inline float __uint_as_float(unsigned bits) { float value; memcpy(&value, &bits, 4); return value; }

#define EXPORT_KERNEL(name)                                                              \
    extern "C" const char* run_##name(const unsigned* shape, int order, void** values) { \
        return emulator::run(name, shape, order, values);                                \
    }                                                                                    \
    extern "C" const char* signature_##name() { return emulator::signature(name); }
