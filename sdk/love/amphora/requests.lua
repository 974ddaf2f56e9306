-- From a game's tables to the library's structs.

local native = require((...):match("^(.*)%.requests$") .. ".native") --[[@as amphora.native]]
local C, bytes = native.C, native.bytes

---@alias amphora.Mode "fast"|"safe"|"parallel"

---@class amphora.WriteOptions
---@field mode? amphora.Mode
---@field offline? boolean Lets it wait in the queue if it cannot be made now.
---@field at? amphora.Point
---@field ttl? number In seconds.
---@field metadata? string
---@field owner? string The player who alone may change a guarded object; empty frees it.
---@field if_version? string
---@field if_absent? boolean

--- One write of a transaction. It has the object's name as `put`, `delete` or `check`.
---@class amphora.Write: amphora.WriteOptions
---@field put? string
---@field delete? string
---@field check? string
---@field value? string

---@class amphora.Query
---@field prefix? string
---@field name? string For a watch of one object.
---@field radius? number Only objects this close to `near` or, without that, to the player, whom a watch then follows.
---@field near? amphora.Point
---@field rate? number For a watch, at most so many versions of each name a second.
---@field limit? integer For a list, the size of the page.
---@field cursor? string For a list, that of the page before.

local MODES = { fast = C.AMPHORA_FAST, safe = C.AMPHORA_SAFE, parallel = C.AMPHORA_PARALLEL }

---@class amphora.requests
local requests = {}

---@param options { mode: amphora.Mode?, offline: boolean? }
---@return integer
function requests.mode(options)
    local mode = MODES[options.mode or "fast"] or error("a mode is fast, safe or parallel", 3)
    return mode + (options.offline and C.AMPHORA_OFFLINE or 0)
end

--- Tells a call's options from its callback, when the options are left out.
---@param options? table|amphora.Callback
---@param callback? amphora.Callback
---@return any, amphora.Callback?
function requests.optional(options, callback)
    if type(options) == "function" then
        return {}, options
    end
    return options or {}, callback
end

---@param action integer
---@param name? string
---@param value? string
---@param options amphora.WriteOptions
---@return any
function requests.write(action, name, value, options)
    local at = options.at or {}
    return native.new("AmphoraWrite", {
        action = action,
        name = bytes(name),
        value = bytes(value),
        metadata = bytes(options.metadata),
        if_version = bytes(options.if_version),
        if_absent = options.if_absent and 1 or 0,
        owner = bytes(options.owner),
        has_owner = options.owner and 1 or 0,
        x = at[1] or 0,
        y = at[2] or 0,
        has_position = options.at and 1 or 0,
        ttl_ms = native.milliseconds(options.ttl),
    })
end

---@param writes amphora.Write[]
---@return any
function requests.writes(writes)
    local all = native.new(("AmphoraWrite[%d]"):format(math.max(#writes, 1)))
    for index, write in ipairs(writes) do
        local action = write.put and C.AMPHORA_PUT or write.delete and C.AMPHORA_DELETE or C.AMPHORA_CHECK
        all[index - 1] = requests.write(action, write.put or write.delete or write.check, write.value, write)
    end
    return all
end

---@param query amphora.Query
---@return any
function requests.query(query)
    local near = query.near or {}
    return native.new("AmphoraQuery", {
        prefix = bytes(query.name or query.prefix),
        exact = query.name and 1 or 0,
        cursor = bytes(query.cursor),
        limit = query.limit or 0,
        area = query.near and C.AMPHORA_AROUND_POINT or query.radius and C.AMPHORA_AROUND_ME or C.AMPHORA_ANYWHERE,
        x = near[1] or 0,
        y = near[2] or 0,
        radius = query.radius or (0 / 0),
    })
end

return requests
