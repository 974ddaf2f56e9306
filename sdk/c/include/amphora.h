/* Amphora's C ABI. Generated from sdk/c/src; see docs/studios.md.
 *
 * - Text is UTF-8 with a length, and is not NUL-terminated. A length of 0 means none.
 * - Zero a struct, then set what you need. What is passed in is copied before the call returns.
 * - Nothing calls back, and only amphora_destroy and amphora_host_destroy wait. Any thread may make any call.
 * - A function that can fail returns AMPHORA_OK or a code; amphora_last_error then gives the cause.
 */

#ifndef AMPHORA_H
#define AMPHORA_H

#include <stddef.h>
#include <stdint.h>

// Success.
#define AMPHORA_OK 0

// The name is malformed.
#define AMPHORA_BAD_NAME 1

// Some other argument is malformed.
#define AMPHORA_BAD_REQUEST 2

// A condition or transaction was used on a name that is not guarded.
#define AMPHORA_NOT_GUARDED 3

// The world did not admit this node.
#define AMPHORA_UNAUTHENTICATED 4

// The rules, an owner or a ban forbid the call.
#define AMPHORA_FORBIDDEN 5

// A condition did not hold. The event's one object has the name and the current version, if any.
#define AMPHORA_CONFLICT 6

// The call is past a limit.
#define AMPHORA_TOO_LARGE 7

// The player writes too fast, or too many calls are under way or unpolled.
#define AMPHORA_RATE_LIMITED 8

// Too few nodes could be reached. Nothing changed.
#define AMPHORA_UNAVAILABLE 9

// The write may have applied, and may yet. No other code leaves that open.
#define AMPHORA_OUTCOME_UNKNOWN 10

// The holders have no room.
#define AMPHORA_STORE_FULL 11

// Something on this machine failed: a port, a folder, a disk, or the library itself.
#define AMPHORA_LOCAL 12

// The handle or id is of nothing, or of something that has been destroyed or closed.
#define AMPHORA_STALE_HANDLE 13

// A write returns once one other node has it; a read asks one holder.
#define AMPHORA_FAST 0

// A majority must answer.
#define AMPHORA_SAFE 1

// A read asks all holders and takes the first answer.
#define AMPHORA_PARALLEL 2

// Added to a mode, on a node that has `AMPHORA_ALLOW_OFFLINE`: a read may answer from the node's folder, and a write that cannot be made now
// waits there. `amphora_details` says whether that happened.
#define AMPHORA_OFFLINE 256

// Writes the value.
#define AMPHORA_PUT 0

// Deletes the object.
#define AMPHORA_DELETE 1

// In a transaction, only requires the condition.
#define AMPHORA_CHECK 2

// No area.
#define AMPHORA_ANYWHERE 0

// Within `radius` of `x`, `y`.
#define AMPHORA_AROUND_POINT 1

// Within `radius` of the player, whom a watch follows.
#define AMPHORA_AROUND_ME 2

// Nothing more has happened.
#define AMPHORA_EVENT_NONE 0

// The join has ended; see `code`.
#define AMPHORA_EVENT_JOINED 1

// Call `id` has ended; see `code`. A read that found nothing has no objects.
#define AMPHORA_EVENT_DONE 2

// In watch `id`, the object has come into view or changed.
#define AMPHORA_EVENT_PUT 3

// In watch `id`, the object has gone.
#define AMPHORA_EVENT_REMOVE 4

// The snapshot of watch `id` is complete.
#define AMPHORA_EVENT_SYNCED 5

// Forget what watch `id` gave; a new snapshot follows.
#define AMPHORA_EVENT_RESET 6

// The node is now in group `id`.
#define AMPHORA_EVENT_GROUP_CHANGED 7

// The node has become a super-peer.
#define AMPHORA_EVENT_PROMOTED 8

// The node is no longer a super-peer.
#define AMPHORA_EVENT_DEMOTED 9

// The node has lost all contact.
#define AMPHORA_EVENT_CONTACT_LOST 10

// The node has contact again.
#define AMPHORA_EVENT_CONTACT_REGAINED 11

// The node has left, and `amphora_destroy` will not wait.
#define AMPHORA_EVENT_LEFT 12

// The world wants a fresh ticket soon. Get one from the login service, and pass it to `amphora_reauthenticate`.
#define AMPHORA_EVENT_TICKET_NEEDED 13

// A queued write has met a conflict or a refusal. `amphora_queue` shows it.
#define AMPHORA_EVENT_QUEUE_STUCK 14

// The player is banned, and the node's calls fail. If the ban is lifted, `AMPHORA_EVENT_CONTACT_REGAINED` follows.
#define AMPHORA_EVENT_BANNED 15

// The operator has released the player's name for another key, and the node's calls fail.
#define AMPHORA_EVENT_RELEASED 16

// The player has been erased, and the node's calls fail.
#define AMPHORA_EVENT_ERASED 17

// The node started offline, and the world then did not admit it. Its calls fail with the cause.
#define AMPHORA_EVENT_REFUSED 18

// For `amphora_create_with`: keeps the player's IP address from other players, at the cost of a round trip.
#define AMPHORA_HIDE_ADDRESS 1

// For `amphora_create_with`, with a `data` folder: keeps the player's objects there. Once the folder has joined, the join ends well within 2 s
// even without the world, and `AMPHORA_EVENT_CONTACT_REGAINED` comes when that is back.
#define AMPHORA_ALLOW_OFFLINE 2

// For `amphora_host_with`: applies the world file even if it drops a protection that the world has.
#define AMPHORA_LOOSEN 1

// For `amphora_lock`: takes the lock even if this same player holds it, as on another device.
#define AMPHORA_TAKE_OVER 1

// Players cannot join yet.
#define AMPHORA_HOST_STARTING 0

// Players can join.
#define AMPHORA_HOST_UP 1

// The world has stopped, or could not start; see `code`.
#define AMPHORA_HOST_STOPPED 2

// Bytes or text that belong to whoever passed them.
typedef struct AmphoraBytes {
  // May be null if `length` is 0.
  const uint8_t *data;
  // In bytes.
  size_t length;
} AmphoraBytes;

// One write, alone or in a transaction.
typedef struct AmphoraWrite {
  // In URI form.
  struct AmphoraBytes name;
  // For `AMPHORA_PUT`.
  struct AmphoraBytes value;
  // Up to 256 bytes that lists show too.
  struct AmphoraBytes metadata;
  // The version that a guarded object must have.
  struct AmphoraBytes if_version;
  // If `has_owner`, the player who alone may change a guarded object; none frees it.
  struct AmphoraBytes owner;
  // The object's position, if `has_position`.
  double x;
  // See `x`.
  double y;
  // How long the object lives; 0 for ever.
  uint64_t ttl_ms;
  // `AMPHORA_PUT`, `AMPHORA_DELETE` or `AMPHORA_CHECK`.
  uint32_t action;
  // Whether a guarded object must not exist.
  uint32_t if_absent;
  // Whether `x` and `y` count.
  uint32_t has_position;
  // Whether `owner` counts. If not, the object keeps its owner.
  uint32_t has_owner;
  // Zero.
  uint64_t reserved[4];
} AmphoraWrite;

// What to list or watch.
typedef struct AmphoraQuery {
  // None for all names.
  struct AmphoraBytes prefix;
  // For a list, that of the page before.
  struct AmphoraBytes cursor;
  // For `AMPHORA_AROUND_POINT`.
  double x;
  // See `x`.
  double y;
  // Of the area.
  double radius;
  // `AMPHORA_ANYWHERE`, `AMPHORA_AROUND_POINT` or `AMPHORA_AROUND_ME`.
  uint32_t area;
  // For a list, the most objects on the page; 0 for 100.
  uint32_t limit;
  // For a watch, whether `prefix` is the name of one object.
  uint32_t exact;
  // Zero.
  uint32_t reserved[7];
} AmphoraQuery;

// One version in an object's history.
typedef struct AmphoraRevision {
  // For `amphora_get_version` and `amphora_restore`.
  struct AmphoraBytes version;
  // The player who wrote it.
  struct AmphoraBytes writer;
  // When, in Unix milliseconds of world time.
  uint64_t written_ms;
  // The length of its value.
  uint64_t size;
  // Whether it is a deletion.
  uint32_t deleted;
  // Zero.
  uint32_t reserved[7];
} AmphoraRevision;

// One write of an offer, or one that waits in the queue.
typedef struct AmphoraPlanned {
  // What it does, and on what condition.
  struct AmphoraWrite write;
  // The length of its value.
  uint64_t size;
  // Not for a value that is over 16 KiB or another player's secret.
  uint32_t has_value;
  // Zero.
  uint32_t reserved[7];
} AmphoraPlanned;

// A write, or a transaction, that waits in the node's folder.
typedef struct AmphoraQueued {
  // For `amphora_retry` and `amphora_discard`.
  uint64_t id;
  // When the game made it, in Unix milliseconds.
  uint64_t written_ms;
  // The version that stands in for those which it is yet to make.
  struct AmphoraBytes version;
  // What it does, with the versions that it expects.
  const struct AmphoraPlanned *writes;
  // How many.
  size_t write_count;
  // Why it is stuck, for people.
  struct AmphoraBytes message;
  // For `AMPHORA_CONFLICT`, the object whose condition failed.
  struct AmphoraBytes conflict_name;
  // The version that it met; none if the object did not exist.
  struct AmphoraBytes conflict_version;
  // `AMPHORA_OK` while it only waits, or why it is stuck.
  uint32_t code;
  // Zero.
  uint32_t reserved[7];
} AmphoraQueued;

// Writes that their maker has signed, and that one other player may commit with the rights of both.
typedef struct AmphoraOffer {
  // What to pass to that player.
  struct AmphoraBytes text;
  // The player who made it.
  struct AmphoraBytes from;
  // The player who may accept it.
  struct AmphoraBytes to;
  // When it lapses, in Unix milliseconds of world time.
  uint64_t expires_ms;
  // All that it does. Show these before accepting.
  const struct AmphoraPlanned *writes;
  // How many.
  size_t write_count;
  // Zero.
  uint64_t reserved[4];
} AmphoraOffer;

// More about the event that was last polled. What it points to lasts as long as that.
typedef struct AmphoraDetails {
  // From `amphora_history`, newest first.
  const struct AmphoraRevision *revisions;
  // How many.
  size_t revision_count;
  // From `amphora_queue`, oldest first.
  const struct AmphoraQueued *queue;
  // How many.
  size_t queue_count;
  // From `amphora_offer` and `amphora_inspect_offer`.
  struct AmphoraOffer offer;
  // For a write that waits in the queue, its id there; otherwise 0. Its versions are stand-ins, which later offline writes may name in their conditions.
  uint64_t queued;
  // Whether a read or a list answered from the node's folder.
  uint32_t offline;
  // Zero.
  uint32_t reserved[15];
} AmphoraDetails;

// How to host a world.
typedef struct AmphoraHostOptions {
  // The world's folder, which is not its host's node's.
  struct AmphoraBytes data;
  // The text of a world file; none for the defaults, or for what the world has. A world that exists takes it as by `amphora rules`, or does not start.
  struct AmphoraBytes world;
  // `host:port`; `[::]:7600` lets in the local network. With neither this nor `advertise`, a new world is for this machine alone.
  struct AmphoraBytes listen;
  // The `host:port` at which friends beyond the router reach it.
  struct AmphoraBytes advertise;
  // Zero.
  uint64_t reserved[8];
} AmphoraHostOptions;

// A hosted world at one moment.
typedef struct AmphoraHostStatus {
  // One of `AMPHORA_HOST_*`.
  uint32_t state;
  // `AMPHORA_OK`, or why it could not start or has stopped by itself.
  uint32_t code;
  // The failure's cause, for people. While it is up, why its last backup failed, if it did; show that to the host.
  struct AmphoraBytes message;
  // While it is up, what friends join with.
  struct AmphoraBytes invite;
  // The same for the host's own node.
  struct AmphoraBytes own_invite;
  // Zero.
  uint64_t reserved[4];
} AmphoraHostStatus;

// How to join.
typedef struct AmphoraOptions {
  // The world's invite.
  struct AmphoraBytes invite;
  // None for a guest, or with a ticket.
  struct AmphoraBytes player;
  // From the studio's login service.
  struct AmphoraBytes ticket;
  // A folder for the node's key and copies.
  struct AmphoraBytes data;
  // `host:port`; none for a free port.
  struct AmphoraBytes listen;
  // 32 secret bytes, for a game that keeps the node's key itself.
  struct AmphoraBytes key;
  // Where the player starts, if `has_position`.
  double x;
  // See `x`.
  double y;
  // The bytes to offer for other players' objects; 0 for the default.
  uint64_t space;
  // The deadline of the join and of each call; 0 for 10 s.
  uint32_t timeout_ms;
  // Whether `x` and `y` count.
  uint32_t has_position;
  // Zero.
  uint64_t reserved[8];
} AmphoraOptions;

// A node at one moment. All zero until it has joined.
typedef struct AmphoraStatus {
  // The player that it acts as. It lasts until the node's destruction.
  struct AmphoraBytes player;
  // Its group; 0 for none.
  uint64_t group;
  // The members of that group.
  uint32_t members;
  // The nodes in the world.
  uint32_t population;
  // Whether it has joined, and is not cut off.
  uint32_t connected;
  // Whether it leads its group.
  uint32_t super_peer;
  // Zero.
  uint64_t reserved[4];
} AmphoraStatus;

// One version of an object. After a write or a removal, only `name` and `version` are set.
typedef struct AmphoraObject {
  // In URI form.
  struct AmphoraBytes name;
  // Opaque text.
  struct AmphoraBytes version;
  // If `has_value`.
  struct AmphoraBytes value;
  // As its writer gave it.
  struct AmphoraBytes metadata;
  // The player who wrote it.
  struct AmphoraBytes writer;
  // The player who alone may change it.
  struct AmphoraBytes owner;
  // Its position, if `has_position`.
  double x;
  // See `x`.
  double y;
  // The length of its value.
  uint64_t size;
  // When it was written, in Unix milliseconds of world time.
  uint64_t written_ms;
  // When it expires, in the same; 0 for never.
  uint64_t expires_ms;
  // Whether `x` and `y` count.
  uint32_t has_position;
  // Not in a list, nor in a watch for a value that is over 16 KiB or another player's secret.
  uint32_t has_value;
  // Zero.
  uint64_t reserved[4];
} AmphoraObject;

// Something that has happened. What it points to lasts until the node's next poll, or its destruction.
typedef struct AmphoraEvent {
  // One of `AMPHORA_EVENT_*`. Ignore a kind that you do not know.
  uint32_t kind;
  // `AMPHORA_OK`, or why a join or a call failed.
  uint32_t code;
  // The call, watch or group.
  uint64_t id;
  // The failure's cause, for people.
  struct AmphoraBytes message;
  // What was read, listed, written or changed.
  const struct AmphoraObject *objects;
  // How many.
  size_t object_count;
  // For a list, what the next page takes; none after the last.
  struct AmphoraBytes cursor;
  // For a write, whether it would survive the loss of any minority of its holders.
  uint32_t durable;
  // For a write, whether a keeper or the directory has it.
  uint32_t kept;
  // Zero.
  uint64_t reserved[4];
} AmphoraEvent;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The cause of this thread's last failed call. It lasts until the thread's next failure.
//
// # Safety
// `message` is null, or points to a struct that may be written.
uint32_t amphora_last_error(struct AmphoraBytes *message);

// Writes or deletes one object, in `AMPHORA_FAST` or `AMPHORA_SAFE` mode.
//
// # Safety
// The write's bytes are readable.
uint32_t amphora_write(uint64_t node,
                       const struct AmphoraWrite *write,
                       uint32_t mode,
                       uint64_t *id);

// Commits `count` writes to guarded names, together or not at all. For an hour, a repeat under the
// same `transaction_id` gets the first result; with none, a fresh one is used.
//
// # Safety
// `writes` points to `count` writes, and all bytes are readable.
uint32_t amphora_commit(uint64_t node,
                        const struct AmphoraWrite *writes,
                        size_t count,
                        struct AmphoraBytes transaction_id,
                        uint64_t *id);

// Reads one object with its whole value, in any of the three modes. Past 256 MiB it is `AMPHORA_TOO_LARGE`.
//
// # Safety
// The name's bytes are readable.
uint32_t amphora_get(uint64_t node,
                     struct AmphoraBytes name,
                     uint32_t mode,
                     uint64_t *id);

// Shows a fresh ticket for the node's player, as `AMPHORA_EVENT_TICKET_NEEDED` asks.
//
// # Safety
// The ticket's bytes are readable.
uint32_t amphora_reauthenticate(uint64_t node, struct AmphoraBytes ticket, uint64_t *id);

// Lists one page of objects, without their values.
//
// # Safety
// The query's bytes are readable.
uint32_t amphora_list(uint64_t node, const struct AmphoraQuery *query, uint64_t *id);

// The same on a node that has `AMPHORA_ALLOW_OFFLINE`. While the world is out of reach, it gives the player's own objects from the node's folder.
//
// # Safety
// The query's bytes are readable.
uint32_t amphora_list_offline(uint64_t node,
                              const struct AmphoraQuery *query,
                              uint64_t *id);

// Starts a watch. `AMPHORA_EVENT_DONE` tells whether it started, and its changes follow under the same id.
//
// # Safety
// The query's bytes are readable.
uint32_t amphora_watch(uint64_t node,
                       const struct AmphoraQuery *query,
                       uint64_t *id);

// The same, but it gives only the newest version of each name, at most `rate` times a second. That saves the bytes too.
//
// # Safety
// The query's bytes are readable.
uint32_t amphora_watch_at_rate(uint64_t node,
                               const struct AmphoraQuery *query,
                               double rate,
                               uint64_t *id);

// Ends a watch. No later poll gives a change of it.
uint32_t amphora_unwatch(uint64_t node, uint64_t watch);

// More about the event that `amphora_poll` last gave. What does not apply to it is zero.
uint32_t amphora_details(uint64_t node, struct AmphoraDetails *details);

// Starts to create or reopen a world, on a thread of its own. `amphora_host_status` tells how that goes.
//
// # Safety
// The options' bytes are readable.
uint32_t amphora_host(const struct AmphoraHostOptions *options,
                      uint64_t *host);

// The same, with `flags` as 0 or `AMPHORA_LOOSEN`.
//
// # Safety
// The options' bytes are readable.
uint32_t amphora_host_with(const struct AmphoraHostOptions *options,
                           uint32_t flags,
                           uint64_t *host);

// The world as it is now. What the status points to lasts until the next call on this host.
uint32_t amphora_host_status(uint64_t host, struct AmphoraHostStatus *status);

// Starts to stop the world gracefully. Let the host's own node leave first.
uint32_t amphora_host_stop(uint64_t host);

// Stops the world and joins its threads, which takes no time after `AMPHORA_HOST_STOPPED`. On return its folder is free.
uint32_t amphora_host_destroy(uint64_t host);

// Takes a lock under a guarded name, for `ttl_ms` unless it is renewed. `flags` is 0 or `AMPHORA_TAKE_OVER`. The call ends as
// `AMPHORA_CONFLICT` if the lock is held. Once it has ended as `AMPHORA_OK`, its id is the lock's.
//
// # Safety
// The name's bytes are readable.
uint32_t amphora_lock(uint64_t node,
                      struct AmphoraBytes name,
                      uint64_t ttl_ms,
                      uint32_t flags,
                      uint64_t *id);

// Holds a lock for its TTL again. `AMPHORA_CONFLICT` means that it has been lost; after any other failure, try again.
uint32_t amphora_renew(uint64_t node,
                       uint64_t lock,
                       uint64_t *id);

// Frees a lock, after the calls that were made with it. `AMPHORA_CONFLICT` means that it had been lost.
uint32_t amphora_unlock(uint64_t node,
                        uint64_t lock,
                        uint64_t *id);

// As `amphora_commit`, but only while `lock` is still held, which fences out a holder that has lost it.
//
// # Safety
// `writes` points to `count` writes, and all bytes are readable.
uint32_t amphora_commit_holding(uint64_t node,
                                uint64_t lock,
                                const struct AmphoraWrite *writes,
                                size_t count,
                                struct AmphoraBytes transaction_id,
                                uint64_t *id);

// The library's release, such as `0.1.0`, as text that ends in a zero byte and lasts for ever.
const char *amphora_version(void);

// Starts a node on a thread of its own. `AMPHORA_EVENT_JOINED` tells how the join went; calls made before it wait.
//
// # Safety
// The options' bytes are readable.
uint32_t amphora_create(const struct AmphoraOptions *options,
                        uint64_t *node);

// The same, with `flags` as 0 or a sum of `AMPHORA_HIDE_ADDRESS` and `AMPHORA_ALLOW_OFFLINE`.
//
// # Safety
// The options' bytes are readable.
uint32_t amphora_create_with(const struct AmphoraOptions *options, uint32_t flags, uint64_t *node);

// Starts to leave gracefully, once the calls made so far have ended. `AMPHORA_EVENT_LEFT` comes last.
uint32_t amphora_leave(uint64_t node);

// Finishes the calls made so far, leaves, and joins the node's threads. On return its folder is free.
uint32_t amphora_destroy(uint64_t node);

// Tells the node where its player is.
uint32_t amphora_move_to(uint64_t node, double x, double y);

// Caps what the node sends in a second, at 10,000 bytes or more; 0 lifts the cap. It may be called as soon as the node is created.
uint32_t amphora_set_upload_budget(uint64_t node,
                                   uint64_t bytes_per_second);

// Caps what the node downloads in an hour for others' sake, which is 2 GiB by default; `UINT64_MAX` lifts the cap. It may be called as soon as the node is created.
uint32_t amphora_set_download_limit(uint64_t node,
                                    uint64_t bytes_per_hour);

// Says whether the player pays for each byte. If so, the node holds nothing for others, and leads a group only if
// nobody else can. It may be called as soon as the node is created.
uint32_t amphora_set_metered(uint64_t node,
                             uint32_t metered);

// The bytes a second that the node has lately sent and received. Both are 0 until it has joined.
uint32_t amphora_traffic(uint64_t node, uint64_t *sent, uint64_t *received);

// The node as it is now.
uint32_t amphora_status(uint64_t node, struct AmphoraStatus *status);

// Gives the next event, or one of kind `AMPHORA_EVENT_NONE`. Call it each frame until that comes.
uint32_t amphora_poll(uint64_t node, struct AmphoraEvent *event);

// Signs writes that the player `to` may commit with the rights of both, for `ttl_ms` and while the objects stay as they are.
// A write that is to make a new object says `if_absent`. Each value is at most 16 KiB. `amphora_details` has the offer.
//
// # Safety
// `writes` points to `count` writes, and all bytes are readable.
uint32_t amphora_offer(uint64_t node,
                       struct AmphoraBytes to,
                       uint64_t ttl_ms,
                       const struct AmphoraWrite *writes,
                       size_t count,
                       uint64_t *id);

// Checks an offer's signature. `amphora_details` has what it would do.
//
// # Safety
// The bytes are readable.
uint32_t amphora_inspect_offer(uint64_t node, struct AmphoraBytes offer, uint64_t *id);

// Commits an offer that is for this player. It is `AMPHORA_CONFLICT` if an object has changed, and `AMPHORA_FORBIDDEN` if the offer has expired, or
// has been withdrawn or accepted, or would replace or delete one of this player's own objects. `transaction_id` is as for `amphora_commit`.
//
// # Safety
// The bytes are readable.
uint32_t amphora_accept(uint64_t node,
                        struct AmphoraBytes offer,
                        struct AmphoraBytes transaction_id,
                        uint64_t *id);

// The same, but the offer may replace or delete those of this player's own objects that are in `names`.
//
// # Safety
// `names` points to `count` names, and all bytes are readable.
uint32_t amphora_accept_replacing(uint64_t node,
                                  struct AmphoraBytes offer,
                                  struct AmphoraBytes transaction_id,
                                  const struct AmphoraBytes *names,
                                  size_t count,
                                  uint64_t *id);

// Makes an offer of this player's void. It is `AMPHORA_FORBIDDEN` if that has been accepted, or has expired.
//
// # Safety
// The bytes are readable.
uint32_t amphora_withdraw(uint64_t node,
                          struct AmphoraBytes offer,
                          uint64_t *id);

// Lists a guarded object's versions: the present one or its deletion, and as many before it as its rule's `history` keeps.
//
// # Safety
// The bytes are readable.
uint32_t amphora_history(uint64_t node,
                         struct AmphoraBytes name,
                         uint64_t *id);

// Reads one of those versions. A deletion gives no object, and a version that is not kept is `AMPHORA_BAD_REQUEST`.
//
// # Safety
// The bytes are readable.
uint32_t amphora_get_version(uint64_t node,
                             struct AmphoraBytes name,
                             struct AmphoraBytes version,
                             uint64_t *id);

// Writes one of those versions again, as a new one. It is `AMPHORA_CONFLICT` if the object is not at `if_version` or, with none, changes meanwhile.
//
// # Safety
// The bytes are readable.
uint32_t amphora_restore(uint64_t node,
                         struct AmphoraBytes name,
                         struct AmphoraBytes version,
                         struct AmphoraBytes if_version,
                         uint64_t *id);

// As `amphora_commit`, but it waits in the node's queue if it cannot be made now, as a write does with `AMPHORA_OFFLINE`.
//
// # Safety
// `writes` points to `count` writes, and all bytes are readable.
uint32_t amphora_commit_offline(uint64_t node,
                                const struct AmphoraWrite *writes,
                                size_t count,
                                struct AmphoraBytes transaction_id,
                                uint64_t *id);

// Lists the offline writes that have yet to be made.
uint32_t amphora_queue(uint64_t node, uint64_t *id);

// Tries a stuck write again. After a conflict it replaces the version that it met, and no later one.
uint32_t amphora_retry(uint64_t node,
                       uint64_t queued,
                       uint64_t *id);

// Takes a write out of the queue.
uint32_t amphora_discard(uint64_t node, uint64_t queued, uint64_t *id);

// Writes all that the world has about a player to a ZIP file, decrypted. It needs a ticket with the studio role, unless the player is this node's.
//
// # Safety
// The bytes are readable.
uint32_t amphora_export_player(uint64_t node,
                               struct AmphoraBytes player,
                               struct AmphoraBytes path,
                               uint64_t *id);

// Removes everything under a player's prefixes, with its history, and frees the name. It needs a ticket with the studio role.
//
// # Safety
// The bytes are readable.
uint32_t amphora_erase_player(uint64_t node,
                              struct AmphoraBytes player,
                              uint64_t *id);

// Starts a write whose value, of `size` bytes, is given by `amphora_push`. The write's own `value` must be empty. Nobody sees the object
// until all of it is stored, and the call fails if nothing is pushed for as long as the node's timeout.
//
// # Safety
// The write's bytes are readable.
uint32_t amphora_upload(uint64_t node,
                        const struct AmphoraWrite *write,
                        uint64_t size,
                        uint32_t mode,
                        uint64_t *id);

// Gives an upload its next bytes, and says how many it has `taken`. That may be none; offer the rest in a later frame.
//
// # Safety
// The bytes are readable.
uint32_t amphora_push(uint64_t node,
                      uint64_t upload,
                      struct AmphoraBytes bytes,
                      size_t *taken);

// How many bytes have `arrived` at their holders, of an upload or a write of over 16 KiB that is under way. It is 0 for any other call.
uint32_t amphora_progress(uint64_t node,
                          uint64_t call,
                          uint64_t *arrived);

// Finds an object, and leaves its value where it is. If the call ends with one, its id stands for that version in `amphora_read`, until `amphora_close`.
//
// # Safety
// The name's bytes are readable.
uint32_t amphora_open(uint64_t node,
                      struct AmphoraBytes name,
                      uint32_t mode,
                      uint64_t *id);

// Reads up to `length` bytes of an open value from `offset`, as the `value` of the event's one object. Multiples of 256 KiB waste nothing.
uint32_t amphora_read(uint64_t node,
                      uint64_t value,
                      uint64_t offset,
                      uint64_t length,
                      uint64_t *id);

// Forgets an open value; or a lock, which then expires; or an upload that lacks bytes, which then fails and changes nothing.
uint32_t amphora_close(uint64_t node,
                       uint64_t id);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* AMPHORA_H */
