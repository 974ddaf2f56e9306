/* Hosts a world, in which it locks, streams, trades and saves, and plays on while that is away. Usage: host FOLDER */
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

/* The details of a call that ends well. */
static AmphoraDetails details_of(uint64_t node, uint64_t call) {
    AmphoraDetails details;
    OK(code_of(node, call));
    OK(amphora_details(node, &details));
    return details;
}

#define BANNER "/guarded/banner"

static void trade(uint64_t guest, uint64_t ada) {
    uint64_t id;
    AmphoraWrite sword = {.name = text("/guarded/sword"), .value = text("sharp"), .owner = text("ada"), .has_owner = 1};
    AmphoraStatus other;
    OK(amphora_status(guest, &other));
    OK(amphora_write(ada, &sword, AMPHORA_SAFE, &id));
    OK(code_of(ada, id));
    sword.owner = other.player;
    OK(amphora_offer(ada, other.player, 60000, &sword, 1, &id));
    AmphoraBytes offer = details_of(ada, id).offer.text;
    OK(amphora_inspect_offer(guest, offer, &id));
    AmphoraOffer seen = details_of(guest, id).offer;
    CHECK(is(seen.from, "ada") && seen.write_count == 1 && is(seen.writes->write.value, "sharp") && seen.writes->write.if_version.length);
    AmphoraBytes bag = text("/players/guest/save/bag");
    OK(amphora_accept_replacing(guest, offer, text(""), &bag, 1, &id));
    OK(code_of(guest, id));
    OK(amphora_accept(guest, offer, text(""), &id));
    CHECK(code_of(guest, id) == AMPHORA_FORBIDDEN);
    OK(amphora_write(guest, &(AmphoraWrite){.name = text(BANNER), .value = text("the guest's")}, AMPHORA_SAFE, &id));
    OK(code_of(guest, id));
    OK(amphora_withdraw(ada, offer, &id));
    CHECK(code_of(ada, id) == AMPHORA_FORBIDDEN);
    OK(amphora_erase_player(guest, text("ada"), &id));
    CHECK(code_of(guest, id) == AMPHORA_FORBIDDEN);
}

#define SAVE "/players/ada/save/game"

static void undo(uint64_t ada) {
    uint64_t id;
    for (int round = 0; round < 2; round++) {
        OK(amphora_write(ada, &(AmphoraWrite){.name = text(SAVE), .value = text(round ? "oops" : "level 9")}, AMPHORA_SAFE, &id));
        OK(code_of(ada, id));
    }
    OK(amphora_history(ada, text(SAVE), &id));
    AmphoraDetails history = details_of(ada, id);
    CHECK(history.revision_count == 2 && history.revisions[1].size == 7 && is(history.revisions[1].writer, "ada"));
    OK(amphora_restore(ada, text(SAVE), history.revisions[1].version, history.revisions[0].version, &id));
    OK(code_of(ada, id));
}

/* With the world away. The write is one that will meet a conflict. */
static void play_offline(uint64_t ada) {
    uint64_t id;
    AmphoraDetails details;
    OK(amphora_get(ada, text(SAVE), AMPHORA_SAFE | AMPHORA_OFFLINE, &id));
    AmphoraEvent loaded = await(ada, AMPHORA_EVENT_DONE, id);
    OK(amphora_details(ada, &details));
    CHECK(loaded.object_count == 1 && is(loaded.objects[0].value, "level 9") && details.offline);
    OK(amphora_list_offline(ada, &(AmphoraQuery){.prefix = text("/players/ada/save")}, &id));
    CHECK(await(ada, AMPHORA_EVENT_DONE, id).object_count == 1);
    OK(amphora_commit_offline(ada, &(AmphoraWrite){.name = text(BANNER), .value = text("Ada's"), .if_absent = 1}, 1, text(""), &id));
    CHECK(details_of(ada, id).queued == 1);
}

static void settle(uint64_t ada) {
    uint64_t id;
    await(ada, AMPHORA_EVENT_QUEUE_STUCK, 0);
    OK(amphora_queue(ada, &id));
    AmphoraDetails stuck = details_of(ada, id);
    CHECK(stuck.queue_count == 1 && stuck.queue->code == AMPHORA_CONFLICT && is(stuck.queue->conflict_name, BANNER));
    OK(amphora_discard(ada, stuck.queue->id, &id));
    OK(code_of(ada, id));
    OK(amphora_retry(ada, 1, &id));
    CHECK(code_of(ada, id) == AMPHORA_BAD_REQUEST);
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
    uint64_t host, second, node, ada = 0;
    char folder[1024];
    snprintf(folder, sizeof folder, "%s-ada", arguments[1]);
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
            AmphoraOptions own = {.invite = reach(host, AMPHORA_HOST_UP).own_invite, .player = text("ada"), .data = text(folder)};
            OK(amphora_create_with(&own, AMPHORA_ALLOW_OFFLINE, &ada));
            trade(node, ada);
            undo(ada);
        } else {
            settle(ada);
            OK(amphora_destroy(ada));
        }
        download(node);
        OK(amphora_destroy(node));
        OK(amphora_host_stop(host));
        OK(reach(host, AMPHORA_HOST_STOPPED).code);
        OK(amphora_host_destroy(host));
        CHECK(amphora_host_stop(host) == AMPHORA_STALE_HANDLE);
        if (evening == 0) play_offline(ada);
    }
    puts("C, hosting: ok");
    return 0;
}
