-- A game's place in a world.

local ffi = require("ffi")

local here = (...):match("^(.*)%.node$")
local fields = require(here .. ".fields") --[[@as amphora.fields]]
local native = require(here .. ".native") --[[@as amphora.native]]
local requests = require(here .. ".requests") --[[@as amphora.requests]]
local Calls = require(here .. ".calls") --[[@as amphora.Calls]]
local C, bytes, optional, text = native.C, native.bytes, requests.optional, requests.text

---@class amphora.Options
---@field invite string
---@field player? string None for a guest, or with a ticket.
---@field ticket? string
---@field data? string A folder for the node's key and copies.
---@field listen? string
---@field at? amphora.Point
---@field timeout? number In seconds.
---@field space? number
---@field upload_budget? number In bytes a second.
---@field download_limit? number In bytes an hour.
---@field metered? boolean
---@field hide_address? boolean
---@field allow_offline? boolean Keeps the player's objects in `data`, and starts without the world once that folder has joined it.
---@field on_event? fun(kind: amphora.EventKind, err: amphora.Error?)
---@field on_error? fun(err: amphora.Error) For a call that fails with nobody waiting. The default prints it.

--- After `banned`, `released`, `erased` or `refused`, the world has shut the node out.
---@alias amphora.EventKind "joined"|"left"|"group_changed"|"promoted"|"demoted"|"contact_lost"|"contact_regained"|"ticket_needed"|"queue_stuck"|"banned"|"released"|"erased"|"refused"

---@class amphora.Watcher
---@field put? fun(object: amphora.Object) It has come into view, or changed.
---@field remove? fun(name: string)
---@field synced? fun() The snapshot is complete.
---@field reset? fun() Forget what the watch gave; a new snapshot follows.

---@alias amphora.ReadOptions { mode: amphora.Mode?, offline: boolean? }
---@alias amphora.Written { version: string, durable: boolean, kept: boolean, queued: number? }
---@alias amphora.Status { player: string?, members: integer, population: integer, connected: boolean }

local PER_UPDATE = 128
local PIECE = 256 * 1024
local LIMITS = "upload_budget:number download_limit:number metered:boolean "
local FORMS = {
    join = fields.form(
        LIMITS
            .. [[invite:string player:string ticket:string data:string listen:string at:table
        timeout:number space:number hide_address:boolean allow_offline:boolean on_event:function on_error:function]]
    ),
    limits = fields.form(LIMITS),
    commit = fields.form("id:string holding:number offline:boolean"),
    lock = fields.form("take_over:boolean"),
    watcher = fields.form("put:function remove:function synced:function reset:function"),
}
local KINDS = [[joined left group_changed promoted demoted contact_lost contact_regained ticket_needed queue_stuck
    banned released erased refused]]
local EVENTS = {}
for kind in KINDS:gmatch("%S+") do
    EVENTS[C["AMPHORA_EVENT_" .. kind:upper()]] = kind
end

--- Each call takes a callback last, and its options may be left out. The callback gets the result, or nil and an error.
--- With no callback, inside `amphora.async`, the call waits and returns those.
---@class amphora.Node
---@field protected handle number
---@field protected shapes table<string, amphora.Shape>
---@field private event any
---@field private calls amphora.Calls
---@field private watchers table<number, amphora.Watcher>
---@field private uploads table<number, fun(): boolean>
---@field private on_event fun(kind: amphora.EventKind, err: amphora.Error?)
local Node = {}
Node.__index = Node

---@param watcher amphora.Watcher
---@param event any
local function tell(watcher, event)
    if event.kind == C.AMPHORA_EVENT_PUT and watcher.put then
        watcher.put(native.object(event.objects[0]))
    elseif event.kind == C.AMPHORA_EVENT_REMOVE and watcher.remove then
        watcher.remove(native.object(event.objects[0]).name)
    elseif event.kind == C.AMPHORA_EVENT_SYNCED and watcher.synced then
        watcher.synced()
    elseif event.kind == C.AMPHORA_EVENT_RESET and watcher.reset then
        watcher.reset()
    end
end

---@type table<string, amphora.Shape>
local shapes = {
    done = function() return true end,
    id = function(outcome) return outcome.id end,
    object = function(outcome)
        local object = outcome.objects[1]
        if object then
            object.offline = outcome.details.offline ~= 0
        end
        return object
    end,
    page = function(outcome)
        return { objects = outcome.objects, cursor = outcome.cursor, offline = outcome.details.offline ~= 0 }
    end,
    written = function(outcome)
        local queued = outcome.details.queued > 0 and native.number(outcome.details.queued) or nil
        return { version = outcome.objects[1].version, durable = outcome.durable, kept = outcome.kept, queued = queued }
    end,
    versions = function(outcome)
        local versions = {}
        for _, object in ipairs(outcome.objects) do
            versions[object.name] = object.version
        end
        versions.queued = outcome.details.queued > 0 and native.number(outcome.details.queued) or nil
        return versions
    end,
}
Node.shapes = shapes

---@param options amphora.Options
---@return amphora.Node
function Node.join(options)
    local handle = native.new("uint64_t[1]")
    local x, y = fields.point(fields.check("the table of options", options, FORMS.join).at)
    local given = native.new("AmphoraOptions", {
        invite = text("the invite", options.invite),
        player = bytes(options.player),
        ticket = bytes(options.ticket),
        data = bytes(options.data),
        listen = bytes(options.listen),
        x = x,
        y = y,
        has_position = options.at and 1 or 0,
        space = options.space or 0,
        timeout_ms = native.milliseconds(options.timeout),
    })
    local flags = (options.hide_address and C.AMPHORA_HIDE_ADDRESS or 0)
        + (options.allow_offline and C.AMPHORA_ALLOW_OFFLINE or 0)
    native.require(C.amphora_create_with(given, flags, handle))
    local id = native.number(handle[0])
    local node = setmetatable({
        handle = id,
        -- A node that is forgotten, as when LÖVE restarts, leaves and frees its folder.
        event = ffi.gc(native.new("AmphoraEvent"), function() C.amphora_destroy(id) end),
        calls = Calls.new(options.on_error or function(err) print("amphora: " .. err.message) end),
        watchers = {},
        uploads = {},
        on_event = options.on_event or function(_, err) assert(not err, tostring(err)) end,
    }, Node)
    node:limit({
        upload_budget = options.upload_budget,
        download_limit = options.download_limit,
        metered = options.metered,
    })
    return node
end

--- Runs the callbacks of what has happened. Call it in `love.update`. It never waits.
---@param most? integer The most events to take in: 128 by default. The rest wait for the next.
function Node:update(most)
    self.calls:report_refusals()
    for id, feed in pairs(self.uploads) do
        self.uploads[id] = feed() and feed or nil
    end
    local event = self.event
    for _ = 1, most or PER_UPDATE do
        if C.amphora_poll(self.handle, event) ~= 0 or event.kind == C.AMPHORA_EVENT_NONE then
            return
        elseif event.kind == C.AMPHORA_EVENT_DONE then
            local details = native.new("AmphoraDetails")
            C.amphora_details(self.handle, details)
            self.calls:finish(event, details)
        elseif EVENTS[event.kind] then
            self.on_event(EVENTS[event.kind], event.code ~= 0 and native.failure(event.code, event.message) or nil)
        else
            tell(self.watchers[native.number(event.id)] or {}, event)
        end
    end
end

---@protected
---@param callback? amphora.Callback
---@param shape amphora.Shape
---@param start fun(id: any): integer
---@return any, amphora.Error?
function Node:call(callback, shape, start)
    return self.calls:deliver(callback, function(done) self.calls:start(done, shape, start) end)
end

--- Writes an object.
---@param name string
---@param value string
---@param options? amphora.WriteOptions|amphora.Callback
---@param callback? amphora.Callback
---@return amphora.Written?, amphora.Error?
function Node:put(name, value, options, callback)
    local given, done = optional(requests.PUT, options, callback)
    return self:call(
        done,
        shapes.written,
        function(id)
            return C.amphora_write(
                self.handle,
                requests.write(C.AMPHORA_PUT, name, value, given),
                requests.mode(given),
                id
            )
        end
    )
end

---@param name string
---@param options? amphora.WriteOptions|amphora.Callback
---@param callback? amphora.Callback
---@return amphora.Written?, amphora.Error?
function Node:delete(name, options, callback)
    local given, done = optional(requests.DELETE, options, callback)
    return self:call(
        done,
        shapes.written,
        function(id)
            return C.amphora_write(
                self.handle,
                requests.write(C.AMPHORA_DELETE, name, "", given),
                requests.mode(given),
                id
            )
        end
    )
end

--- Reads an object. Nil with no error means that there is none.
---@param name string
---@param options? amphora.ReadOptions|amphora.Callback
---@param callback? amphora.Callback
---@return amphora.Object?, amphora.Error?
function Node:get(name, options, callback)
    local given, done = optional(requests.READ, options, callback)
    return self:call(
        done,
        shapes.object,
        function(id) return C.amphora_get(self.handle, text("the name", name), requests.mode(given), id) end
    )
end

--- Commits writes to guarded names, together or not at all. The result is each name's new version, and `queued` if it waits.
---@param writes amphora.Write[]
---@param options? { id: string?, holding: number?, offline: boolean? }|amphora.Callback A repeat under one `id` gets the first result. `holding` is a lock.
---@param callback? amphora.Callback
---@return table<string, string|number>?, amphora.Error?
function Node:commit(writes, options, callback)
    local given, done = optional(FORMS.commit, options, callback)
    return self:call(done, shapes.versions, function(id)
        assert(not (given.holding and given.offline), "a lock cannot be held offline")
        if given.holding then
            return C.amphora_commit_holding(
                self.handle,
                given.holding,
                requests.writes(writes),
                #writes,
                bytes(given.id),
                id
            )
        end
        local commit = given.offline and C.amphora_commit_offline or C.amphora_commit
        return commit(self.handle, requests.writes(writes), #writes, bytes(given.id), id)
    end)
end

--- Lists one page of objects, without their values.
---@param query amphora.Query
---@param callback? amphora.Callback
---@return { objects: amphora.Object[], cursor: string?, offline: boolean }?, amphora.Error?
function Node:list(query, callback)
    return self:call(callback, shapes.page, function(id)
        local given = requests.query(requests.LIST, query)
        return (query.offline and C.amphora_list_offline or C.amphora_list)(self.handle, given, id)
    end)
end

--- Tells `watcher` what is there, and then every change. The result is for `unwatch`.
---@param query amphora.Query
---@param watcher amphora.Watcher
---@param callback? amphora.Callback
---@return number?, amphora.Error?
function Node:watch(query, watcher, callback)
    fields.check("the watcher", watcher, FORMS.watcher)
    local function started(outcome)
        self.watchers[outcome.id] = watcher
        return outcome.id
    end
    return self:call(callback, started, function(id)
        local given = requests.query(requests.WATCH, query)
        if query.rate then
            return C.amphora_watch_at_rate(self.handle, given, query.rate, id)
        end
        return C.amphora_watch(self.handle, given, id)
    end)
end

---@param watch number
function Node:unwatch(watch)
    self.watchers[watch] = nil
    native.require(C.amphora_unwatch(self.handle, watch))
end

--- Takes a lock under a guarded name for `ttl` seconds. The result is for `renew`, `unlock` and a commit's `holding`.
---@param name string
---@param ttl number
---@param options? { take_over: boolean? }|amphora.Callback `take_over` takes it from this player's other device.
---@param callback? amphora.Callback
---@return number?, amphora.Error?
function Node:lock(name, ttl, options, callback)
    local given, done = optional(FORMS.lock, options, callback)
    return self:call(
        done,
        shapes.id,
        function(id)
            return C.amphora_lock(
                self.handle,
                text("the name", name),
                native.milliseconds(ttl),
                given.take_over and C.AMPHORA_TAKE_OVER or 0,
                id
            )
        end
    )
end

---@param lock number
---@param callback? amphora.Callback
---@return boolean?, amphora.Error?
function Node:renew(lock, callback)
    return self:call(callback, shapes.done, function(id) return C.amphora_renew(self.handle, lock, id) end)
end

---@param lock number
---@param callback? amphora.Callback
---@return boolean?, amphora.Error?
function Node:unlock(lock, callback)
    return self:call(callback, shapes.done, function(id) return C.amphora_unlock(self.handle, lock, id) end)
end

--- Writes a value of `size` bytes, which `source` gives a piece at a time. It is told how many have arrived, and may give nil to cancel.
---@param name string
---@param size number
---@param source fun(arrived: number): string?
---@param options? amphora.WriteOptions|amphora.Callback
---@param callback? amphora.Callback
---@return amphora.Written?, amphora.Error?
function Node:upload(name, size, source, options, callback)
    fields.need("the source", source, "function")
    local given, ended = optional(requests.PUT, options, callback)
    local piece, left, arrived, taken = "", size, native.new("uint64_t[1]"), native.new("size_t[1]")
    return self.calls:deliver(ended, function(done)
        local upload = self.calls:start(
            done,
            shapes.written,
            function(id)
                return C.amphora_upload(
                    self.handle,
                    requests.write(C.AMPHORA_PUT, name, "", given),
                    size,
                    requests.mode(given),
                    id
                )
            end
        )
        local function feed()
            C.amphora_progress(self.handle, upload, arrived)
            local more = piece ~= "" and piece or source(native.number(arrived[0]))
            if not more or native.check(C.amphora_push(self.handle, upload, bytes(more), taken)) then
                C.amphora_close(self.handle, upload)
                return false
            end
            piece, left = more:sub(native.number(taken[0]) + 1), left - native.number(taken[0])
            return left > 0
        end
        if upload and size > 0 then
            self.uploads[upload] = feed
        end
    end)
end

--- Gives a value to `sink` a piece at a time, with its object, which has the size. The result is that object, or nil if there is none.
---@param name string
---@param sink fun(piece: string, object: amphora.Object)
---@param options? amphora.ReadOptions|amphora.Callback
---@param callback? amphora.Callback
---@return amphora.Object?, amphora.Error?
function Node:download(name, sink, options, callback)
    fields.need("the sink", sink, "function")
    local given, ended = optional(requests.READ, options, callback)
    local function fetch()
        local opened, err = self:call(
            nil,
            function(outcome) return outcome end,
            function(id) return C.amphora_open(self.handle, text("the name", name), requests.mode(given), id) end
        )
        local object = opened and opened.objects[1]
        if not object then
            return nil, err
        end
        for offset = 0, object.size - 1, PIECE do
            local read
            read, err = self:call(
                nil,
                shapes.object,
                function(id) return C.amphora_read(self.handle, opened.id, offset, PIECE, id) end
            )
            if err then
                break
            end
            sink(read.value, object)
        end
        C.amphora_close(self.handle, opened.id)
        return not err and object or nil, err
    end
    return self.calls:deliver(ended, function(done)
        Calls.async(function() done(fetch()) end)
    end)
end

--- Shows a fresh ticket, as the event `ticket_needed` asks.
---@param ticket string
---@param callback? amphora.Callback
---@return boolean?, amphora.Error?
function Node:reauthenticate(ticket, callback)
    return self:call(
        callback,
        shapes.done,
        function(id) return C.amphora_reauthenticate(self.handle, text("the ticket", ticket), id) end
    )
end

--- Tells the node where its player is, by two numbers or a point.
---@param x number|amphora.Point
---@param y? number
---@return amphora.Error?
function Node:move_to(x, y)
    return native.check(C.amphora_move_to(self.handle, fields.point(type(x) == "table" and x or { x, y })))
end

--- Changes the limits that are given. `math.huge` lifts one.
---@param limits { upload_budget: number?, download_limit: number?, metered: boolean? }
function Node:limit(limits)
    fields.check("the table of limits", limits, FORMS.limits)
    local budget, download = limits.upload_budget, limits.download_limit
    if budget then
        native.require(C.amphora_set_upload_budget(self.handle, budget == math.huge and 0 or math.max(budget, 1)))
    end
    if download then
        native.require(
            C.amphora_set_download_limit(
                self.handle,
                download == math.huge and ffi.cast("uint64_t", ffi.cast("int64_t", -1)) or download
            )
        )
    end
    if limits.metered ~= nil then
        native.require(C.amphora_set_metered(self.handle, limits.metered and 1 or 0))
    end
end

---@return amphora.Status
function Node:status()
    local now = native.new("AmphoraStatus")
    native.require(C.amphora_status(self.handle, now))
    return {
        player = native.text(now.player),
        members = now.members,
        population = now.population,
        connected = now.connected ~= 0,
    }
end

--- Starts to leave, once the calls made so far have ended. After the event `left`, `destroy` takes no time.
function Node:leave() native.require(C.amphora_leave(self.handle)) end

--- Finishes the calls made so far, and leaves. Call it in `love.quit`. No callback runs afterwards.
function Node:destroy() C.amphora_destroy(self.handle) end

return Node
