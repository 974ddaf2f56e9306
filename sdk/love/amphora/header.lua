-- Generated from amphora.h.
return [[
static const int AMPHORA_OK = 0;
static const int AMPHORA_BAD_NAME = 1;
static const int AMPHORA_BAD_REQUEST = 2;
static const int AMPHORA_NOT_GUARDED = 3;
static const int AMPHORA_UNAUTHENTICATED = 4;
static const int AMPHORA_FORBIDDEN = 5;
static const int AMPHORA_CONFLICT = 6;
static const int AMPHORA_TOO_LARGE = 7;
static const int AMPHORA_RATE_LIMITED = 8;
static const int AMPHORA_UNAVAILABLE = 9;
static const int AMPHORA_OUTCOME_UNKNOWN = 10;
static const int AMPHORA_STORE_FULL = 11;
static const int AMPHORA_LOCAL = 12;
static const int AMPHORA_STALE_HANDLE = 13;
static const int AMPHORA_FAST = 0;
static const int AMPHORA_SAFE = 1;
static const int AMPHORA_PARALLEL = 2;
static const int AMPHORA_OFFLINE = 256;
static const int AMPHORA_PUT = 0;
static const int AMPHORA_DELETE = 1;
static const int AMPHORA_CHECK = 2;
static const int AMPHORA_ANYWHERE = 0;
static const int AMPHORA_AROUND_POINT = 1;
static const int AMPHORA_AROUND_ME = 2;
static const int AMPHORA_EVENT_NONE = 0;
static const int AMPHORA_EVENT_JOINED = 1;
static const int AMPHORA_EVENT_DONE = 2;
static const int AMPHORA_EVENT_PUT = 3;
static const int AMPHORA_EVENT_REMOVE = 4;
static const int AMPHORA_EVENT_SYNCED = 5;
static const int AMPHORA_EVENT_RESET = 6;
static const int AMPHORA_EVENT_GROUP_CHANGED = 7;
static const int AMPHORA_EVENT_PROMOTED = 8;
static const int AMPHORA_EVENT_DEMOTED = 9;
static const int AMPHORA_EVENT_CONTACT_LOST = 10;
static const int AMPHORA_EVENT_CONTACT_REGAINED = 11;
static const int AMPHORA_EVENT_LEFT = 12;
static const int AMPHORA_EVENT_TICKET_NEEDED = 13;
static const int AMPHORA_EVENT_QUEUE_STUCK = 14;
static const int AMPHORA_EVENT_BANNED = 15;
static const int AMPHORA_EVENT_RELEASED = 16;
static const int AMPHORA_EVENT_ERASED = 17;
static const int AMPHORA_EVENT_REFUSED = 18;
static const int AMPHORA_HIDE_ADDRESS = 1;
static const int AMPHORA_ALLOW_OFFLINE = 2;
static const int AMPHORA_LOOSEN = 1;
static const int AMPHORA_TAKE_OVER = 1;
static const int AMPHORA_HOST_STARTING = 0;
static const int AMPHORA_HOST_UP = 1;
static const int AMPHORA_HOST_STOPPED = 2;
typedef struct AmphoraBytes {
  const uint8_t *data;
  size_t length;
} AmphoraBytes;
typedef struct AmphoraWrite {
  struct AmphoraBytes name;
  struct AmphoraBytes value;
  struct AmphoraBytes metadata;
  struct AmphoraBytes if_version;
  struct AmphoraBytes owner;
  double x;
  double y;
  uint64_t ttl_ms;
  uint32_t action;
  uint32_t if_absent;
  uint32_t has_position;
  uint32_t has_owner;
  uint64_t reserved[4];
} AmphoraWrite;
typedef struct AmphoraQuery {
  struct AmphoraBytes prefix;
  struct AmphoraBytes cursor;
  double x;
  double y;
  double radius;
  uint32_t area;
  uint32_t limit;
  uint32_t exact;
  uint32_t reserved[7];
} AmphoraQuery;
typedef struct AmphoraRevision {
  struct AmphoraBytes version;
  struct AmphoraBytes writer;
  uint64_t written_ms;
  uint64_t size;
  uint32_t deleted;
  uint32_t reserved[7];
} AmphoraRevision;
typedef struct AmphoraPlanned {
  struct AmphoraWrite write;
  uint64_t size;
  uint32_t has_value;
  uint32_t reserved[7];
} AmphoraPlanned;
typedef struct AmphoraQueued {
  uint64_t id;
  uint64_t written_ms;
  struct AmphoraBytes version;
  const struct AmphoraPlanned *writes;
  size_t write_count;
  struct AmphoraBytes message;
  struct AmphoraBytes conflict_name;
  struct AmphoraBytes conflict_version;
  uint32_t code;
  uint32_t reserved[7];
} AmphoraQueued;
typedef struct AmphoraOffer {
  struct AmphoraBytes text;
  struct AmphoraBytes from;
  struct AmphoraBytes to;
  uint64_t expires_ms;
  const struct AmphoraPlanned *writes;
  size_t write_count;
  uint64_t reserved[4];
} AmphoraOffer;
typedef struct AmphoraDetails {
  const struct AmphoraRevision *revisions;
  size_t revision_count;
  const struct AmphoraQueued *queue;
  size_t queue_count;
  struct AmphoraOffer offer;
  uint64_t queued;
  uint32_t offline;
  uint32_t reserved[15];
} AmphoraDetails;
typedef struct AmphoraHostOptions {
  struct AmphoraBytes data;
  struct AmphoraBytes world;
  struct AmphoraBytes listen;
  struct AmphoraBytes advertise;
  uint64_t reserved[8];
} AmphoraHostOptions;
typedef struct AmphoraHostStatus {
  uint32_t state;
  uint32_t code;
  struct AmphoraBytes message;
  struct AmphoraBytes invite;
  struct AmphoraBytes own_invite;
  uint64_t reserved[4];
} AmphoraHostStatus;
typedef struct AmphoraOptions {
  struct AmphoraBytes invite;
  struct AmphoraBytes player;
  struct AmphoraBytes ticket;
  struct AmphoraBytes data;
  struct AmphoraBytes listen;
  struct AmphoraBytes key;
  double x;
  double y;
  uint64_t space;
  uint32_t timeout_ms;
  uint32_t has_position;
  uint64_t reserved[8];
} AmphoraOptions;
typedef struct AmphoraStatus {
  struct AmphoraBytes player;
  uint64_t group;
  uint32_t members;
  uint32_t population;
  uint32_t connected;
  uint32_t super_peer;
  uint64_t reserved[4];
} AmphoraStatus;
typedef struct AmphoraObject {
  struct AmphoraBytes name;
  struct AmphoraBytes version;
  struct AmphoraBytes value;
  struct AmphoraBytes metadata;
  struct AmphoraBytes writer;
  struct AmphoraBytes owner;
  double x;
  double y;
  uint64_t size;
  uint64_t written_ms;
  uint64_t expires_ms;
  uint32_t has_position;
  uint32_t has_value;
  uint64_t reserved[4];
} AmphoraObject;
typedef struct AmphoraEvent {
  uint32_t kind;
  uint32_t code;
  uint64_t id;
  struct AmphoraBytes message;
  const struct AmphoraObject *objects;
  size_t object_count;
  struct AmphoraBytes cursor;
  uint32_t durable;
  uint32_t kept;
  uint64_t reserved[4];
} AmphoraEvent;
uint32_t amphora_last_error(struct AmphoraBytes *message);
uint32_t amphora_write(uint64_t node,
                       const struct AmphoraWrite *write,
                       uint32_t mode,
                       uint64_t *id);
uint32_t amphora_commit(uint64_t node,
                        const struct AmphoraWrite *writes,
                        size_t count,
                        struct AmphoraBytes transaction_id,
                        uint64_t *id);
uint32_t amphora_get(uint64_t node,
                     struct AmphoraBytes name,
                     uint32_t mode,
                     uint64_t *id);
uint32_t amphora_reauthenticate(uint64_t node, struct AmphoraBytes ticket, uint64_t *id);
uint32_t amphora_list(uint64_t node, const struct AmphoraQuery *query, uint64_t *id);
uint32_t amphora_list_offline(uint64_t node,
                              const struct AmphoraQuery *query,
                              uint64_t *id);
uint32_t amphora_watch(uint64_t node,
                       const struct AmphoraQuery *query,
                       uint64_t *id);
uint32_t amphora_watch_at_rate(uint64_t node,
                               const struct AmphoraQuery *query,
                               double rate,
                               uint64_t *id);
uint32_t amphora_unwatch(uint64_t node, uint64_t watch);
uint32_t amphora_details(uint64_t node, struct AmphoraDetails *details);
uint32_t amphora_host(const struct AmphoraHostOptions *options,
                      uint64_t *host);
uint32_t amphora_host_with(const struct AmphoraHostOptions *options,
                           uint32_t flags,
                           uint64_t *host);
uint32_t amphora_host_status(uint64_t host, struct AmphoraHostStatus *status);
uint32_t amphora_host_stop(uint64_t host);
uint32_t amphora_host_destroy(uint64_t host);
uint32_t amphora_lock(uint64_t node,
                      struct AmphoraBytes name,
                      uint64_t ttl_ms,
                      uint32_t flags,
                      uint64_t *id);
uint32_t amphora_renew(uint64_t node,
                       uint64_t lock,
                       uint64_t *id);
uint32_t amphora_unlock(uint64_t node,
                        uint64_t lock,
                        uint64_t *id);
uint32_t amphora_commit_holding(uint64_t node,
                                uint64_t lock,
                                const struct AmphoraWrite *writes,
                                size_t count,
                                struct AmphoraBytes transaction_id,
                                uint64_t *id);
const char *amphora_version(void);
uint32_t amphora_create(const struct AmphoraOptions *options,
                        uint64_t *node);
uint32_t amphora_create_with(const struct AmphoraOptions *options, uint32_t flags, uint64_t *node);
uint32_t amphora_leave(uint64_t node);
uint32_t amphora_destroy(uint64_t node);
uint32_t amphora_move_to(uint64_t node, double x, double y);
uint32_t amphora_set_upload_budget(uint64_t node,
                                   uint64_t bytes_per_second);
uint32_t amphora_set_download_limit(uint64_t node,
                                    uint64_t bytes_per_hour);
uint32_t amphora_set_metered(uint64_t node,
                             uint32_t metered);
uint32_t amphora_traffic(uint64_t node, uint64_t *sent, uint64_t *received);
uint32_t amphora_status(uint64_t node, struct AmphoraStatus *status);
uint32_t amphora_poll(uint64_t node, struct AmphoraEvent *event);
uint32_t amphora_offer(uint64_t node,
                       struct AmphoraBytes to,
                       uint64_t ttl_ms,
                       const struct AmphoraWrite *writes,
                       size_t count,
                       uint64_t *id);
uint32_t amphora_inspect_offer(uint64_t node, struct AmphoraBytes offer, uint64_t *id);
uint32_t amphora_accept(uint64_t node,
                        struct AmphoraBytes offer,
                        struct AmphoraBytes transaction_id,
                        uint64_t *id);
uint32_t amphora_accept_replacing(uint64_t node,
                                  struct AmphoraBytes offer,
                                  struct AmphoraBytes transaction_id,
                                  const struct AmphoraBytes *names,
                                  size_t count,
                                  uint64_t *id);
uint32_t amphora_withdraw(uint64_t node,
                          struct AmphoraBytes offer,
                          uint64_t *id);
uint32_t amphora_history(uint64_t node,
                         struct AmphoraBytes name,
                         uint64_t *id);
uint32_t amphora_get_version(uint64_t node,
                             struct AmphoraBytes name,
                             struct AmphoraBytes version,
                             uint64_t *id);
uint32_t amphora_restore(uint64_t node,
                         struct AmphoraBytes name,
                         struct AmphoraBytes version,
                         struct AmphoraBytes if_version,
                         uint64_t *id);
uint32_t amphora_commit_offline(uint64_t node,
                                const struct AmphoraWrite *writes,
                                size_t count,
                                struct AmphoraBytes transaction_id,
                                uint64_t *id);
uint32_t amphora_queue(uint64_t node, uint64_t *id);
uint32_t amphora_retry(uint64_t node,
                       uint64_t queued,
                       uint64_t *id);
uint32_t amphora_discard(uint64_t node, uint64_t queued, uint64_t *id);
uint32_t amphora_export_player(uint64_t node,
                               struct AmphoraBytes player,
                               struct AmphoraBytes path,
                               uint64_t *id);
uint32_t amphora_erase_player(uint64_t node,
                              struct AmphoraBytes player,
                              uint64_t *id);
uint32_t amphora_upload(uint64_t node,
                        const struct AmphoraWrite *write,
                        uint64_t size,
                        uint32_t mode,
                        uint64_t *id);
uint32_t amphora_push(uint64_t node,
                      uint64_t upload,
                      struct AmphoraBytes bytes,
                      size_t *taken);
uint32_t amphora_progress(uint64_t node,
                          uint64_t call,
                          uint64_t *arrived);
uint32_t amphora_open(uint64_t node,
                      struct AmphoraBytes name,
                      uint32_t mode,
                      uint64_t *id);
uint32_t amphora_read(uint64_t node,
                      uint64_t value,
                      uint64_t offset,
                      uint64_t length,
                      uint64_t *id);
uint32_t amphora_close(uint64_t node,
                       uint64_t id);
]]
