-- From a game's tables to the library's structs.

local here = (...):match("^(.*)%.requests$")
local fields = require(here .. ".fields") --[[@as amphora.fields]]
local native = require(here .. ".native") --[[@as amphora.native]]
local C, bytes, form = native.C, native.bytes, fields.form

---@alias amphora.Mode "fast"|"safe"|"parallel"

---@class amphora.Attributes
---@field at? amphora.Point
---@field ttl? number In seconds.
---@field metadata? string
---@field owner? string The player who alone may change a guarded object; empty frees it.
---@field if_version? string
---@field if_absent? boolean

---@class amphora.WriteOptions: amphora.Attributes
---@field mode? amphora.Mode
---@field offline? boolean Lets it wait in the queue if it cannot be made now.

--- One write of a transaction. It has the object's name as `put`, `delete` or `check`.
---@class amphora.Write: amphora.Attributes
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
---@field offline? boolean For a list, lets it give the player's own objects from the node's folder.

local MODES = { fast = C.AMPHORA_FAST, safe = C.AMPHORA_SAFE, parallel = C.AMPHORA_PARALLEL }
local MODE, CONDITION = "mode:string offline:boolean ", "if_version:string if_absent:boolean "
local ATTRIBUTES, SELECTION =
    "at:table ttl:number metadata:string owner:string ", "prefix:string radius:number near:table "

-- The writes that an offer or the queue shows have a `size`, and may be passed back.
local STEPS = {
    put = { C.AMPHORA_PUT, form(CONDITION .. ATTRIBUTES .. "put:string value:string size:number") },
    delete = { C.AMPHORA_DELETE, form(CONDITION .. "delete:string size:number") },
    check = { C.AMPHORA_CHECK, form(CONDITION .. "check:string size:number") },
}

---@class amphora.requests
local requests = {
    READ = form(MODE),
    PUT = form(MODE .. CONDITION .. ATTRIBUTES),
    DELETE = form(MODE .. CONDITION),
    LIST = form(SELECTION .. "limit:number cursor:string offline:boolean"),
    WATCH = form(SELECTION .. "name:string rate:number"),
}

---@param options { mode: amphora.Mode?, offline: boolean? }
---@return integer
function requests.mode(options)
    local mode = MODES[options.mode or "fast"] or error("a mode is fast, safe or parallel", 3)
    return mode + (options.offline and C.AMPHORA_OFFLINE or 0)
end

--- Checks a call's options, and tells them from its callback when they are left out.
---@param takes amphora.Form
---@param options? table|amphora.Callback
---@param callback? amphora.Callback
---@return any, amphora.Callback?
function requests.optional(takes, options, callback)
    if type(options) == "function" and callback == nil then
        return {}, options
    end
    return fields.check("the table of options", options or {}, takes), callback
end

--- Points to a string that a call cannot do without.
---@param what string
---@param text string
---@return any
function requests.text(what, text) return bytes(fields.need(what, text, "string")) end

---@param action integer
---@param name string
---@param value string
---@param options amphora.Attributes
---@return any
function requests.write(action, name, value, options)
    assert(options.if_version ~= "", "if_version is empty; for an object that must not exist, say if_absent")
    local x, y = fields.point(options.at)
    return native.new("AmphoraWrite", {
        action = action,
        name = requests.text("the name", name),
        value = requests.text("the value", value),
        metadata = bytes(options.metadata),
        if_version = bytes(options.if_version),
        if_absent = options.if_absent and 1 or 0,
        owner = bytes(options.owner),
        has_owner = options.owner and 1 or 0,
        x = x,
        y = y,
        has_position = options.at and 1 or 0,
        ttl_ms = native.milliseconds(options.ttl),
    })
end

---@param write amphora.Write
---@return any
local function step(write)
    fields.need("a write", write, "table")
    local verb = write.put and "put" or write.delete and "delete" or write.check and "check"
    local action, takes = unpack(STEPS[verb] or error("a write needs its object's name as put, delete or check"))
    fields.check("a " .. verb, write, takes)
    return requests.write(
        action,
        write[verb],
        verb == "put" and fields.need("the value", write.value, "string") or "",
        write
    )
end

---@param kind string
---@param list any[]
---@param convert fun(item: any): any
---@return any
local function array(kind, list, convert)
    local all = native.new(("%s[%d]"):format(kind, math.max(#list, 1)))
    for index, item in ipairs(list) do
        all[index - 1] = convert(item)
    end
    return all
end

---@param writes amphora.Write[]
---@return any
function requests.writes(writes) return array("AmphoraWrite", fields.list("the writes", writes), step) end

---@param names string[]
---@return any
function requests.names(names) return array("AmphoraBytes", fields.list("the names", names), bytes) end

---@param takes amphora.Form
---@param query amphora.Query
---@return any
function requests.query(takes, query)
    local x, y = fields.point(fields.check("the query", query, takes).near)
    assert(not (query.name and query.prefix), "a watch takes a name or a prefix, not both")
    return native.new("AmphoraQuery", {
        prefix = bytes(query.name or query.prefix),
        exact = query.name and 1 or 0,
        cursor = bytes(query.cursor),
        limit = query.limit or 0,
        area = query.near and C.AMPHORA_AROUND_POINT or query.radius and C.AMPHORA_AROUND_ME or C.AMPHORA_ANYWHERE,
        x = x,
        y = y,
        radius = query.radius or (0 / 0),
    })
end

return requests
