/* Hosts a world, and takes locks and streams a large value in it. Usage: host FOLDER */
#include "harness.h"

#define SIZE 5000000
#define PIECE 262144

static AmphoraHostStatus reach(uint64_t host, uint32_t state) {
    AmphoraHostStatus status;
    for (time_t start = time(NULL);; nap()) {
        OK(amphora_host_status(host, &status));
        if (status.state == state) return status;
        CHECK(time(NULL) - start < 40);
    }
}

static uint32_t code_of(uint64_t node, uint64_t call) { return await(node, AMPHORA_EVENT_DONE, call).code; }

static void lock(uint64_t node) {
    uint64_t held, other, id;
    AmphoraWrite save = {.name = text("/guarded/save"), .value = text("level 1")};
    OK(amphora_lock(node, text("/guarded/lock"), 60000, 0, &held));
    OK(code_of(node, held));
    OK(amphora_lock(node, text("/guarded/lock"), 60000, 0, &id));
    CHECK(code_of(node, id) == AMPHORA_CONFLICT && amphora_renew(node, id, NULL) == AMPHORA_STALE_HANDLE);
    /* The commit waits for the renewal, which changes the lock's version. */
    OK(amphora_renew(node, held, NULL));
    OK(amphora_commit_holding(node, held, &save, 1, text(""), &id));
    OK(code_of(node, id));
    OK(amphora_lock(node, text("/guarded/lock"), 60000, AMPHORA_TAKE_OVER, &other));
    OK(code_of(node, other));
    OK(amphora_commit_holding(node, held, &save, 1, text(""), &id));
    CHECK(code_of(node, id) == AMPHORA_CONFLICT);
    OK(amphora_unlock(node, other, &id));
    OK(code_of(node, id));
    CHECK(amphora_unlock(node, other, NULL) == AMPHORA_STALE_HANDLE);
}

static uint8_t map[SIZE];

static void upload(uint64_t node) {
    uint64_t id, arrived = 0;
    size_t taken;
    OK(amphora_upload(node, &(AmphoraWrite){.name = text("/map")}, SIZE, AMPHORA_SAFE, &id));
    /* The last byte is held back, so that there is progress to see. */
    for (size_t pushed = 0; pushed < SIZE - 1 || !arrived; pushed += taken, nap()) {
        OK(amphora_push(node, id, (AmphoraBytes){map + pushed, SIZE - 1 - pushed}, &taken));
        OK(amphora_progress(node, id, &arrived));
        CHECK(arrived <= pushed);
    }
    CHECK(amphora_push(node, id, text("too long"), &taken) == AMPHORA_TOO_LARGE);
    do OK(amphora_push(node, id, (AmphoraBytes){map + SIZE - 1, 1}, &taken));
    while (!taken);
    CHECK(await(node, AMPHORA_EVENT_DONE, id).kept);

    OK(amphora_upload(node, &(AmphoraWrite){.name = text("/map")}, SIZE, AMPHORA_SAFE, &id));
    OK(amphora_push(node, id, text("a start"), &taken));
    OK(amphora_close(node, id));
    CHECK(code_of(node, id) == AMPHORA_BAD_REQUEST);
}

static void download(uint64_t node) {
    uint64_t value, id;
    OK(amphora_open(node, text("/map"), AMPHORA_SAFE, &value));
    AmphoraEvent event = await(node, AMPHORA_EVENT_DONE, value);
    CHECK(event.object_count == 1 && event.objects[0].size == SIZE && !event.objects[0].has_value);
    for (size_t offset = 0; offset < SIZE; offset += PIECE) {
        OK(amphora_read(node, value, offset, PIECE, &id));
        event = await(node, AMPHORA_EVENT_DONE, id);
        OK(event.code);
        AmphoraBytes piece = event.objects[0].value;
        CHECK(piece.length == (SIZE - offset < PIECE ? SIZE - offset : PIECE) && !memcmp(piece.data, map + offset, piece.length));
    }
    OK(amphora_close(node, value));
    CHECK(amphora_read(node, value, 0, 1, NULL) == AMPHORA_STALE_HANDLE);
}

int main(int count, char **arguments) {
    CHECK(count == 2);
    for (size_t at = 0; at < SIZE; at++) map[at] = (uint8_t)(at % 251);
    uint64_t host, second, node;
    AmphoraHostOptions options = {.data = text(arguments[1]), .world = text("replicas = 0")};
    CHECK(amphora_host(&options, &host) == AMPHORA_BAD_REQUEST);
    options.world = text("name = 'Hosted'");
    for (int evening = 0; evening < 2; evening++) {
        OK(amphora_host(&options, &host));
        OK(amphora_create(&(AmphoraOptions){.invite = reach(host, AMPHORA_HOST_UP).own_invite}, &node));
        if (evening == 0) {
            OK(amphora_host(&options, &second));
            CHECK(reach(second, AMPHORA_HOST_STOPPED).code == AMPHORA_LOCAL);
            OK(amphora_host_destroy(second));
            lock(node);
            upload(node);
        }
        download(node);
        OK(amphora_destroy(node));
        OK(amphora_host_stop(host));
        OK(reach(host, AMPHORA_HOST_STOPPED).code);
        OK(amphora_host_destroy(host));
        CHECK(amphora_host_stop(host) == AMPHORA_STALE_HANDLE);
    }
    puts("C, hosting: ok");
    return 0;
}
