-- A node's calls for history, the queue of offline writes, offers, and a player's export and erasure.

local here = (...):match("^(.*)%.saves$")
local fields = require(here .. ".fields") --[[@as amphora.fields]]
local native = require(here .. ".native") --[[@as amphora.native]]
local requests = require(here .. ".requests") --[[@as amphora.requests]]
local C, bytes, text, number = native.C, native.bytes, native.text, native.number

---@class amphora.Node
local Node = require(here .. ".node")

---@alias amphora.Revision { version: string, writer: string, written: number, size: number, deleted: boolean }

---@class amphora.Planned: amphora.Write
---@field size number Of its value, which is left out if it is over 16 KiB or another player's secret.

---@class amphora.Offer
---@field text string What to pass to the other player.
---@field from string
---@field to string
---@field expires number In Unix seconds of world time.
---@field writes amphora.Planned[] All that it does. Show these before accepting.

---@class amphora.Queued
---@field id number
---@field written number
---@field version string What stands in for the versions that it is yet to make.
---@field writes amphora.Planned[]
---@field error? amphora.Error Why it is stuck.

local RESTORE, ACCEPT = fields.form("if_version:string"), fields.form("id:string replace:table")
local ACTIONS = { [C.AMPHORA_PUT] = "put", [C.AMPHORA_DELETE] = "delete", [C.AMPHORA_CHECK] = "check" }

---@param first any
---@param count any
---@param copy fun(from: any): table
---@return table[]
local function all(first, count, copy)
    local copies = {}
    for index = 1, number(count) do
        copies[index] = copy(first[index - 1])
    end
    return copies
end

---@param from any
---@return amphora.Planned
local function planned(from)
    local write = from.write
    return {
        [ACTIONS[write.action]] = text(write.name),
        value = from.has_value ~= 0 and (text(write.value) or "") or nil,
        size = number(from.size),
        metadata = text(write.metadata),
        if_version = text(write.if_version),
        if_absent = write.if_absent ~= 0,
        owner = write.has_owner ~= 0 and (text(write.owner) or "") or nil,
        at = write.has_position ~= 0 and { write.x, write.y } or nil,
        ttl = write.ttl_ms > 0 and number(write.ttl_ms) / 1000 or nil,
    }
end

---@param from any
---@return amphora.Revision
local function revision(from)
    return {
        version = text(from.version) or "",
        writer = text(from.writer) or "",
        written = number(from.written_ms) / 1000,
        size = number(from.size),
        deleted = from.deleted ~= 0,
    }
end

---@param from any
---@return amphora.Queued
local function queued(from)
    local err = from.code ~= 0 and native.failure(from.code, from.message) or nil
    if err then
        err.name, err.version = text(from.conflict_name), text(from.conflict_version)
    end
    return {
        id = number(from.id),
        written = number(from.written_ms) / 1000,
        version = text(from.version) or "",
        writes = all(from.writes, from.write_count, planned),
        error = err,
    }
end

---@type table<string, amphora.Shape>
local shapes = {
    history = function(outcome) return all(outcome.details.revisions, outcome.details.revision_count, revision) end,
    queue = function(outcome) return all(outcome.details.queue, outcome.details.queue_count, queued) end,
    offer = function(outcome)
        local from = outcome.details.offer
        return {
            text = text(from.text),
            from = text(from.from),
            to = text(from.to),
            expires = number(from.expires_ms) / 1000,
            writes = all(from.writes, from.write_count, planned),
        }
    end,
}

--- Lists a guarded object's versions, newest first.
---@param name string
---@param callback? amphora.Callback
---@return amphora.Revision[]?, amphora.Error?
function Node:history(name, callback)
    return self:call(
        callback,
        shapes.history,
        function(id) return C.amphora_history(self.handle, requests.text("the name", name), id) end
    )
end

---@param name string
---@param version string
---@param callback? amphora.Callback
---@return amphora.Object?, amphora.Error?
function Node:get_version(name, version, callback)
    return self:call(
        callback,
        self.shapes.object,
        function(id)
            return C.amphora_get_version(
                self.handle,
                requests.text("the name", name),
                requests.text("the version", version),
                id
            )
        end
    )
end

--- Writes one of those versions again. It is a conflict if the object is not at `if_version` or, with none, changes meanwhile.
---@param name string
---@param version string
---@param options? { if_version: string? }|amphora.Callback
---@param callback? amphora.Callback
---@return amphora.Written?, amphora.Error?
function Node:restore(name, version, options, callback)
    local given, done = requests.optional(RESTORE, options, callback)
    assert(given.if_version ~= "", "if_version is empty")
    return self:call(
        done,
        self.shapes.written,
        function(id)
            return C.amphora_restore(
                self.handle,
                requests.text("the name", name),
                requests.text("the version", version),
                bytes(given.if_version),
                id
            )
        end
    )
end

--- Lists the offline writes that have yet to be made, oldest first.
---@param callback? amphora.Callback
---@return amphora.Queued[]?, amphora.Error?
function Node:queue(callback)
    return self:call(callback, shapes.queue, function(id) return C.amphora_queue(self.handle, id) end)
end

--- Tries a stuck write again. After a conflict it replaces the version that it met, and no later one.
---@param write number
---@param callback? amphora.Callback
---@return boolean?, amphora.Error?
function Node:retry(write, callback)
    return self:call(callback, self.shapes.done, function(id) return C.amphora_retry(self.handle, write, id) end)
end

---@param write number
---@param callback? amphora.Callback
---@return boolean?, amphora.Error?
function Node:discard(write, callback)
    return self:call(callback, self.shapes.done, function(id) return C.amphora_discard(self.handle, write, id) end)
end

--- Signs writes that the player `to` may commit with the rights of both, for `ttl` seconds and while the objects stay as they are.
--- One that is to make a new object says `if_absent`.
---@param to string
---@param ttl number
---@param writes amphora.Write[]
---@param callback? amphora.Callback
---@return amphora.Offer?, amphora.Error?
function Node:offer(to, ttl, writes, callback)
    return self:call(
        callback,
        shapes.offer,
        function(id)
            return C.amphora_offer(
                self.handle,
                requests.text("the player", to),
                native.milliseconds(ttl),
                requests.writes(writes),
                #writes,
                id
            )
        end
    )
end

---@param offer string
---@param callback? amphora.Callback
---@return amphora.Offer?, amphora.Error?
function Node:inspect_offer(offer, callback)
    return self:call(
        callback,
        shapes.offer,
        function(id) return C.amphora_inspect_offer(self.handle, requests.text("the offer", offer), id) end
    )
end

--- Commits an offer that is for this player. A repeat under one `id` gets the first result.
--- Of the player's own objects, it may replace or delete only those in `replace`.
---@param offer string
---@param options? { id: string?, replace: string[]? }|amphora.Callback
---@param callback? amphora.Callback
---@return table<string, string>?, amphora.Error?
function Node:accept(offer, options, callback)
    local given, done = requests.optional(ACCEPT, options, callback)
    local names = given.replace or {}
    return self:call(
        done,
        self.shapes.versions,
        function(id)
            return C.amphora_accept_replacing(
                self.handle,
                requests.text("the offer", offer),
                bytes(given.id),
                requests.names(names),
                #names,
                id
            )
        end
    )
end

---@param offer string
---@param callback? amphora.Callback
---@return boolean?, amphora.Error?
function Node:withdraw(offer, callback)
    return self:call(
        callback,
        self.shapes.done,
        function(id) return C.amphora_withdraw(self.handle, requests.text("the offer", offer), id) end
    )
end

--- Writes all that the world has about a player to a ZIP file. It needs the studio role, unless the player is this node's.
---@param player string
---@param path string
---@param callback? amphora.Callback
---@return boolean?, amphora.Error?
function Node:export_player(player, path, callback)
    return self:call(
        callback,
        self.shapes.done,
        function(id)
            return C.amphora_export_player(
                self.handle,
                requests.text("the player", player),
                requests.text("the path", path),
                id
            )
        end
    )
end

--- Removes everything under a player's prefixes, with its history. It needs the studio role.
---@param player string
---@param callback? amphora.Callback
---@return boolean?, amphora.Error?
function Node:erase_player(player, callback)
    return self:call(
        callback,
        self.shapes.done,
        function(id) return C.amphora_erase_player(self.handle, requests.text("the player", player), id) end
    )
end

return Node
