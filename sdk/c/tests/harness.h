/* What the test programs share, on Linux and Windows. */
#define _POSIX_C_SOURCE 200809L
#include <amphora.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#ifdef _WIN32
#include <windows.h>
#include <tlhelp32.h>
#else
#include <dirent.h>
#endif

static inline void nap(void) {
#ifdef _WIN32
    Sleep(1);
#else
    nanosleep(&(struct timespec){0, 500000}, NULL);
#endif
}

#define CHECK(holds) \
    do { \
        if (!(holds)) { \
            fprintf(stderr, "line %d: %s\n", __LINE__, #holds); \
            exit(1); \
        } \
    } while (0)
#define OK(call) CHECK((call) == AMPHORA_OK)

static inline AmphoraBytes text(const char *string) {
    return (AmphoraBytes){(const uint8_t *)string, strlen(string)};
}

static inline int is(AmphoraBytes bytes, const char *string) {
    return bytes.length == strlen(string) && memcmp(bytes.data, string, bytes.length) == 0;
}

/* Polls until an event of this kind and id comes. */
static inline AmphoraEvent await(uint64_t node, uint32_t kind, uint64_t id) {
    for (time_t start = time(NULL);; nap()) {
        AmphoraEvent event;
        do {
            OK(amphora_poll(node, &event));
            if (event.kind == kind && event.id == id) {
                if (event.code) printf("code %u: %.*s\n", event.code, (int)event.message.length, event.message.data);
                return event;
            }
        } while (event.kind != AMPHORA_EVENT_NONE);
        CHECK(time(NULL) - start < 40);
    }
}

static inline int threads(void) {
    int count = 0;
#ifdef _WIN32
    HANDLE all = CreateToolhelp32Snapshot(TH32CS_SNAPTHREAD, 0);
    THREADENTRY32 thread = {.dwSize = sizeof thread};
    for (BOOL more = Thread32First(all, &thread); more; more = Thread32Next(all, &thread)) {
        count += thread.th32OwnerProcessID == GetCurrentProcessId();
    }
    CloseHandle(all);
#else
    DIR *tasks = opendir("/proc/self/task");
    CHECK(tasks);
    while (readdir(tasks)) count++;
    closedir(tasks);
#endif
    return count;
}
