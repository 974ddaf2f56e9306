//! What crosses the boundary. Kinds and codes are plain numbers, since C may pass any value as an
//! enum. `reserved` fields must be zero, and are where later releases add options.

/// Success.
pub const AMPHORA_OK: u32 = 0;
/// The name is malformed.
pub const AMPHORA_BAD_NAME: u32 = 1;
/// Some other argument is malformed.
pub const AMPHORA_BAD_REQUEST: u32 = 2;
/// A condition or transaction was used on a name that is not guarded.
pub const AMPHORA_NOT_GUARDED: u32 = 3;
/// The world did not admit this node.
pub const AMPHORA_UNAUTHENTICATED: u32 = 4;
/// The rules, an owner or a ban forbid the call.
pub const AMPHORA_FORBIDDEN: u32 = 5;
/// A condition did not hold. The event's one object has the name and the current version, if any.
pub const AMPHORA_CONFLICT: u32 = 6;
/// The call is past a limit.
pub const AMPHORA_TOO_LARGE: u32 = 7;
/// The player writes too fast, or too many calls are under way or unpolled.
pub const AMPHORA_RATE_LIMITED: u32 = 8;
/// Too few nodes could be reached. Nothing changed.
pub const AMPHORA_UNAVAILABLE: u32 = 9;
/// The write may have applied, and may yet. No other code leaves that open.
pub const AMPHORA_OUTCOME_UNKNOWN: u32 = 10;
/// The holders have no room.
pub const AMPHORA_STORE_FULL: u32 = 11;
/// Something on this machine failed: a port, a folder, a disk, or the library itself.
pub const AMPHORA_LOCAL: u32 = 12;
/// The handle or id is of nothing, or of something that has been destroyed or closed.
pub const AMPHORA_STALE_HANDLE: u32 = 13;

/// A write returns once one other node has it; a read asks one holder.
pub const AMPHORA_FAST: u32 = 0;
/// A majority must answer.
pub const AMPHORA_SAFE: u32 = 1;
/// A read asks all holders and takes the first answer.
pub const AMPHORA_PARALLEL: u32 = 2;

/// Added to a mode, on a node that has `AMPHORA_ALLOW_OFFLINE`: a read may answer from the node's folder, and a write that cannot be made now
/// waits there. `amphora_details` says whether that happened.
pub const AMPHORA_OFFLINE: u32 = 256;

/// Writes the value.
pub const AMPHORA_PUT: u32 = 0;
/// Deletes the object.
pub const AMPHORA_DELETE: u32 = 1;
/// In a transaction, only requires the condition.
pub const AMPHORA_CHECK: u32 = 2;

/// No area.
pub const AMPHORA_ANYWHERE: u32 = 0;
/// Within `radius` of `x`, `y`.
pub const AMPHORA_AROUND_POINT: u32 = 1;
/// Within `radius` of the player, whom a watch follows.
pub const AMPHORA_AROUND_ME: u32 = 2;

/// Nothing more has happened.
pub const AMPHORA_EVENT_NONE: u32 = 0;
/// The join has ended; see `code`.
pub const AMPHORA_EVENT_JOINED: u32 = 1;
/// Call `id` has ended; see `code`. A read that found nothing has no objects.
pub const AMPHORA_EVENT_DONE: u32 = 2;
/// In watch `id`, the object has come into view or changed.
pub const AMPHORA_EVENT_PUT: u32 = 3;
/// In watch `id`, the object has gone.
pub const AMPHORA_EVENT_REMOVE: u32 = 4;
/// The snapshot of watch `id` is complete.
pub const AMPHORA_EVENT_SYNCED: u32 = 5;
/// Forget what watch `id` gave; a new snapshot follows.
pub const AMPHORA_EVENT_RESET: u32 = 6;
/// The node is now in group `id`.
pub const AMPHORA_EVENT_GROUP_CHANGED: u32 = 7;
/// The node has become a super-peer.
pub const AMPHORA_EVENT_PROMOTED: u32 = 8;
/// The node is no longer a super-peer.
pub const AMPHORA_EVENT_DEMOTED: u32 = 9;
/// The node has lost all contact.
pub const AMPHORA_EVENT_CONTACT_LOST: u32 = 10;
/// The node has contact again.
pub const AMPHORA_EVENT_CONTACT_REGAINED: u32 = 11;
/// The node has left, and `amphora_destroy` will not wait.
pub const AMPHORA_EVENT_LEFT: u32 = 12;
/// The world wants a fresh ticket soon. Get one from the login service, and pass it to `amphora_reauthenticate`.
pub const AMPHORA_EVENT_TICKET_NEEDED: u32 = 13;
/// A queued write has met a conflict or a refusal. `amphora_queue` shows it.
pub const AMPHORA_EVENT_QUEUE_STUCK: u32 = 14;
/// The player is banned, and the node's calls fail. If the ban is lifted, `AMPHORA_EVENT_CONTACT_REGAINED` follows.
pub const AMPHORA_EVENT_BANNED: u32 = 15;
/// The operator has released the player's name for another key, and the node's calls fail.
pub const AMPHORA_EVENT_RELEASED: u32 = 16;
/// The player has been erased, and the node's calls fail.
pub const AMPHORA_EVENT_ERASED: u32 = 17;
/// The node started offline, and the world then did not admit it. Its calls fail with the cause.
pub const AMPHORA_EVENT_REFUSED: u32 = 18;

/// For `amphora_create_with`: keeps the player's IP address from other players, at the cost of a round trip.
pub const AMPHORA_HIDE_ADDRESS: u32 = 1;
/// For `amphora_create_with`, with a `data` folder: keeps the player's objects there. Once the folder has joined, the join ends well within 2 s
/// even without the world, and `AMPHORA_EVENT_CONTACT_REGAINED` comes when that is back.
pub const AMPHORA_ALLOW_OFFLINE: u32 = 2;

/// For `amphora_host_with`: applies the world file even if it drops a protection that the world has.
pub const AMPHORA_LOOSEN: u32 = 1;

/// For `amphora_lock`: takes the lock even if this same player holds it, as on another device.
pub const AMPHORA_TAKE_OVER: u32 = 1;

/// Players cannot join yet.
pub const AMPHORA_HOST_STARTING: u32 = 0;
/// Players can join.
pub const AMPHORA_HOST_UP: u32 = 1;
/// The world has stopped, or could not start; see `code`.
pub const AMPHORA_HOST_STOPPED: u32 = 2;

/// Bytes or text that belong to whoever passed them.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct AmphoraBytes {
    /// May be null if `length` is 0.
    pub data: *const u8,
    /// In bytes.
    pub length: usize,
}

/// How to join.
#[repr(C)]
pub struct AmphoraOptions {
    /// The world's invite.
    pub invite: AmphoraBytes,
    /// None for a guest, or with a ticket.
    pub player: AmphoraBytes,
    /// From the studio's login service.
    pub ticket: AmphoraBytes,
    /// A folder for the node's key and copies.
    pub data: AmphoraBytes,
    /// `host:port`; none for a free port.
    pub listen: AmphoraBytes,
    /// 32 secret bytes, for a game that keeps the node's key itself.
    pub key: AmphoraBytes,
    /// Where the player starts, if `has_position`.
    pub x: f64,
    /// See `x`.
    pub y: f64,
    /// The bytes to offer for other players' objects; 0 for the default.
    pub space: u64,
    /// The deadline of the join and of each call; 0 for 10 s.
    pub timeout_ms: u32,
    /// Whether `x` and `y` count.
    pub has_position: u32,
    /// Zero.
    pub reserved: [u64; 8],
}

/// One write, alone or in a transaction.
#[repr(C)]
pub struct AmphoraWrite {
    /// In URI form.
    pub name: AmphoraBytes,
    /// For `AMPHORA_PUT`.
    pub value: AmphoraBytes,
    /// Up to 256 bytes that lists show too.
    pub metadata: AmphoraBytes,
    /// The version that a guarded object must have.
    pub if_version: AmphoraBytes,
    /// If `has_owner`, the player who alone may change a guarded object; none frees it.
    pub owner: AmphoraBytes,
    /// The object's position, if `has_position`.
    pub x: f64,
    /// See `x`.
    pub y: f64,
    /// How long the object lives; 0 for ever.
    pub ttl_ms: u64,
    /// `AMPHORA_PUT`, `AMPHORA_DELETE` or `AMPHORA_CHECK`.
    pub action: u32,
    /// Whether a guarded object must not exist.
    pub if_absent: u32,
    /// Whether `x` and `y` count.
    pub has_position: u32,
    /// Whether `owner` counts. If not, the object keeps its owner.
    pub has_owner: u32,
    /// Zero.
    pub reserved: [u64; 4],
}

/// What to list or watch.
#[repr(C)]
pub struct AmphoraQuery {
    /// None for all names.
    pub prefix: AmphoraBytes,
    /// For a list, that of the page before.
    pub cursor: AmphoraBytes,
    /// For `AMPHORA_AROUND_POINT`.
    pub x: f64,
    /// See `x`.
    pub y: f64,
    /// Of the area.
    pub radius: f64,
    /// `AMPHORA_ANYWHERE`, `AMPHORA_AROUND_POINT` or `AMPHORA_AROUND_ME`.
    pub area: u32,
    /// For a list, the most objects on the page; 0 for 100.
    pub limit: u32,
    /// For a watch, whether `prefix` is the name of one object.
    pub exact: u32,
    /// Zero.
    pub reserved: [u32; 7],
}

/// One version of an object. After a write or a removal, only `name` and `version` are set.
#[repr(C)]
#[derive(Default)]
pub struct AmphoraObject {
    /// In URI form.
    pub name: AmphoraBytes,
    /// Opaque text.
    pub version: AmphoraBytes,
    /// If `has_value`.
    pub value: AmphoraBytes,
    /// As its writer gave it.
    pub metadata: AmphoraBytes,
    /// The player who wrote it.
    pub writer: AmphoraBytes,
    /// The player who alone may change it.
    pub owner: AmphoraBytes,
    /// Its position, if `has_position`.
    pub x: f64,
    /// See `x`.
    pub y: f64,
    /// The length of its value.
    pub size: u64,
    /// When it was written, in Unix milliseconds of world time.
    pub written_ms: u64,
    /// When it expires, in the same; 0 for never.
    pub expires_ms: u64,
    /// Whether `x` and `y` count.
    pub has_position: u32,
    /// Not in a list, nor in a watch for a value that is over 16 KiB or another player's secret.
    pub has_value: u32,
    /// Zero.
    pub reserved: [u64; 4],
}

/// Something that has happened. What it points to lasts until the node's next poll, or its destruction.
#[repr(C)]
#[derive(Default)]
pub struct AmphoraEvent {
    /// One of `AMPHORA_EVENT_*`. Ignore a kind that you do not know.
    pub kind: u32,
    /// `AMPHORA_OK`, or why a join or a call failed.
    pub code: u32,
    /// The call, watch or group.
    pub id: u64,
    /// The failure's cause, for people.
    pub message: AmphoraBytes,
    /// What was read, listed, written or changed.
    pub objects: *const AmphoraObject,
    /// How many.
    pub object_count: usize,
    /// For a list, what the next page takes; none after the last.
    pub cursor: AmphoraBytes,
    /// For a write, whether it would survive the loss of any minority of its holders.
    pub durable: u32,
    /// For a write, whether a keeper or the directory has it.
    pub kept: u32,
    /// Zero.
    pub reserved: [u64; 4],
}

/// A node at one moment. All zero until it has joined.
#[repr(C)]
#[derive(Default)]
pub struct AmphoraStatus {
    /// The player that it acts as. It lasts until the node's destruction.
    pub player: AmphoraBytes,
    /// Its group; 0 for none.
    pub group: u64,
    /// The members of that group.
    pub members: u32,
    /// The nodes in the world.
    pub population: u32,
    /// Whether it has joined, and is not cut off.
    pub connected: u32,
    /// Whether it leads its group.
    pub super_peer: u32,
    /// Zero.
    pub reserved: [u64; 4],
}

/// How to host a world.
#[repr(C)]
pub struct AmphoraHostOptions {
    /// The world's folder, which is not its host's node's.
    pub data: AmphoraBytes,
    /// The text of a world file; none for the defaults, or for what the world has. A world that exists takes it as by `amphora rules`, or does not start.
    pub world: AmphoraBytes,
    /// `host:port`; `[::]:7600` lets in the local network. With neither this nor `advertise`, a new world is for this machine alone.
    pub listen: AmphoraBytes,
    /// The `host:port` at which friends beyond the router reach it.
    pub advertise: AmphoraBytes,
    /// Zero.
    pub reserved: [u64; 8],
}

/// A hosted world at one moment.
#[repr(C)]
pub struct AmphoraHostStatus {
    /// One of `AMPHORA_HOST_*`.
    pub state: u32,
    /// `AMPHORA_OK`, or why it could not start or has stopped by itself.
    pub code: u32,
    /// The failure's cause, for people. While it is up, why its last backup failed, if it did; show that to the host.
    pub message: AmphoraBytes,
    /// While it is up, what friends join with.
    pub invite: AmphoraBytes,
    /// The same for the host's own node.
    pub own_invite: AmphoraBytes,
    /// Zero.
    pub reserved: [u64; 4],
}
