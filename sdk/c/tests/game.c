/* Drives the C ABI as a game would. Usage: game INVITE FOLDER HOST:PORT */
#include "harness.h"

static void play(uint64_t node) {
    uint64_t id, watch;
    OK(amphora_watch(node, &(AmphoraQuery){.prefix = text("/c"), .area = AMPHORA_AROUND_ME, .radius = 50}, &watch));
    await(node, AMPHORA_EVENT_SYNCED, watch);
    AmphoraWrite chest = {.name = text("/c/宝箱"), .value = {(const uint8_t *)"a\0b", 3}, .has_position = 1, .x = 11, .y = 20};
    OK(amphora_write(node, &chest, AMPHORA_SAFE, NULL));
    AmphoraEvent event = await(node, AMPHORA_EVENT_PUT, watch);
    CHECK(is(event.objects[0].name, "/c/%E5%AE%9D%E7%AE%B1") && is(event.objects[0].writer, "Zoë") && event.objects[0].x == 11);
    OK(amphora_unwatch(node, watch));

    OK(amphora_get(node, chest.name, AMPHORA_SAFE, &id));
    event = await(node, AMPHORA_EVENT_DONE, id);
    CHECK(event.object_count == 1 && event.objects[0].value.length == 3 && memcmp(event.objects[0].value.data, "a\0b", 3) == 0);
    OK(amphora_get(node, text("/c/nothing"), AMPHORA_PARALLEL, &id));
    event = await(node, AMPHORA_EVENT_DONE, id);
    CHECK(event.code == AMPHORA_OK && event.object_count == 0);
    OK(amphora_list(node, &(AmphoraQuery){.prefix = text("/c")}, &id));
    event = await(node, AMPHORA_EVENT_DONE, id);
    CHECK(event.object_count == 1 && event.objects[0].size == 3 && event.cursor.length == 0);

    AmphoraWrite sword = {.name = text("/players/Zoë/save/épée"), .value = text("sharp"), .if_absent = 1};
    OK(amphora_commit(node, &sword, 1, text(""), &id));
    CHECK(await(node, AMPHORA_EVENT_DONE, id).durable);
    OK(amphora_write(node, &sword, AMPHORA_FAST, &id));
    event = await(node, AMPHORA_EVENT_DONE, id);
    CHECK(event.code == AMPHORA_CONFLICT && event.objects[0].version.length > 0);
}

static void misuse(uint64_t node) {
    AmphoraBytes why;
    CHECK(amphora_get(node, text("/a//b"), AMPHORA_FAST, NULL) == AMPHORA_BAD_NAME);
    CHECK(amphora_get(node, text("/\xff"), AMPHORA_FAST, NULL) == AMPHORA_BAD_REQUEST);
    OK(amphora_last_error(&why));
    CHECK(is(why, "text is not UTF-8"));
    CHECK(amphora_get(node, (AmphoraBytes){NULL, 5}, AMPHORA_FAST, NULL) == AMPHORA_BAD_REQUEST);
    CHECK(amphora_get(node, text("/a"), 99, NULL) == AMPHORA_BAD_REQUEST);
    CHECK(amphora_write(node, NULL, AMPHORA_FAST, NULL) == AMPHORA_BAD_REQUEST);
    CHECK(amphora_commit(node, NULL, 1, text(""), NULL) == AMPHORA_BAD_REQUEST);
    CHECK(amphora_poll(node, NULL) == AMPHORA_BAD_REQUEST && amphora_move_to(node, -1, 0) == AMPHORA_BAD_REQUEST);
    uint64_t id;
    CHECK(amphora_create_with(&(AmphoraOptions){.invite = text("")}, 4, &id) == AMPHORA_BAD_REQUEST);
    OK(amphora_reauthenticate(node, text("no ticket"), &id));
    CHECK(await(node, AMPHORA_EVENT_DONE, id).code == AMPHORA_UNAUTHENTICATED);
    CHECK(amphora_leave(0) == AMPHORA_STALE_HANDLE && amphora_leave(node + 1000) == AMPHORA_STALE_HANDLE);
}

static void ration(uint64_t node) {
    uint64_t id, sent = 0, received = 0;
    CHECK(amphora_set_upload_budget(node, 60) == AMPHORA_BAD_REQUEST);
    OK(amphora_set_upload_budget(node, 60000));
    OK(amphora_set_download_limit(node, 50000000));
    OK(amphora_set_metered(node, 1));
    OK(amphora_watch_at_rate(node, &(AmphoraQuery){.prefix = text("/c/rationed")}, 2, &id));
    await(node, AMPHORA_EVENT_SYNCED, id);
    while (!sent || !received) {
        OK(amphora_write(node, &(AmphoraWrite){.name = text("/c/rationed/x"), .value = text("x")}, AMPHORA_SAFE, NULL));
        await(node, AMPHORA_EVENT_PUT, id);
        OK(amphora_traffic(node, &sent, &received));
    }
    OK(amphora_set_metered(node, 0));
    OK(amphora_set_upload_budget(node, 0));
}

int main(int count, char **arguments) {
    CHECK(count == 4);
    uint64_t node, id;
    OK(amphora_create(&(AmphoraOptions){.invite = text("nonsense")}, &node));
    CHECK(await(node, AMPHORA_EVENT_JOINED, 0).code == AMPHORA_BAD_REQUEST);
    OK(amphora_destroy(node));

    AmphoraOptions options = {.invite = text(arguments[1]), .player = text("Zoë"), .data = text(arguments[2]), .listen = text(arguments[3]), .has_position = 1, .x = 10, .y = 20};
    OK(amphora_create(&options, &node));
    OK(await(node, AMPHORA_EVENT_JOINED, 0).code);
    play(node);
    misuse(node);
    ration(node);
    OK(amphora_leave(node));
    await(node, AMPHORA_EVENT_LEFT, 0);
    OK(amphora_destroy(node));

    int threads_before = threads();
    char value[16];
    for (int round = 0; round < 100; round++) {
        uint64_t stale = node;
        OK(amphora_create(&options, &node));
        CHECK(amphora_destroy(stale) == AMPHORA_STALE_HANDLE);
        /* A third of the rounds end while the node is still joining. */
        if (round % 3) OK(await(node, AMPHORA_EVENT_JOINED, 0).code);
        snprintf(value, sizeof value, "%d", round);
        for (int call = 0; call < 10 && round % 6; call++) {
            OK(amphora_write(node, &(AmphoraWrite){.name = text("/rounds/c"), .value = text(value)}, AMPHORA_SAFE, NULL));
            OK(amphora_get(node, text("/rounds/c"), AMPHORA_SAFE, NULL));
        }
        OK(amphora_destroy(node));
        CHECK(amphora_move_to(node, 1, 1) == AMPHORA_STALE_HANDLE);
    }
    CHECK(threads() <= threads_before);

    OK(amphora_create_with(&options, AMPHORA_HIDE_ADDRESS, &node));
    OK(amphora_get(node, text("/rounds/c"), AMPHORA_SAFE, &id));
    AmphoraEvent last = await(node, AMPHORA_EVENT_DONE, id);
    CHECK(last.object_count == 1 && is(last.objects[0].value, "99"));
    OK(amphora_destroy(node));
    puts("C: ok");
    return 0;
}
