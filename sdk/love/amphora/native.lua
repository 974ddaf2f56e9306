-- The C library, and the passage of values to and from it.

local ffi = require("ffi")

local here = (...):match("^(.*)%.native$")
ffi.cdef(require(here .. ".header"))

---@class amphora.Error
---@field code string `conflict`, `unavailable` and so on. Only after `outcome_unknown` may anything have changed.
---@field message string
---@field name? string For a conflict, the object whose condition failed.
---@field version? string Its version, if it exists.

---@class amphora.Object
---@field name string
---@field version string
---@field value? string None in a list, nor in a watch for a value that is over 16 KiB or another player's secret.
---@field size number
---@field x? number
---@field y? number
---@field writer? string
---@field owner? string
---@field metadata? string
---@field written number In Unix seconds of world time.
---@field expires? number
---@field offline? boolean Whether a read answered from the node's folder.

---@alias amphora.Point number[]|{ x: number?, y: number? } `{ 120, 48 }`, `{ x = 120, y = 48 }` or an object that has a position.

-- By their numbers in the header.
local CODES = {
    "bad_name",
    "bad_request",
    "not_guarded",
    "unauthenticated",
    "forbidden",
    "conflict",
    "too_large",
    "rate_limited",
    "unavailable",
    "outcome_unknown",
    "store_full",
    "local",
    "stale_handle",
}
local FILES = { Windows = "amphora_c.dll", OSX = "libamphora_c.dylib" }
local ERROR = { __tostring = function(err) return err.message end }

--- Where the library may be: where the environment says, beside this module, beside the game, or wherever the system looks.
---@return string[]
local function places()
    local file, found = FILES[ffi.os] or "libamphora_c.so", { os.getenv("AMPHORA_LIBRARY") }
    local folder = debug.getinfo(1, "S").source:match("^@(.*)native%.lua$") or ""
    if love and love.filesystem then
        found[#found + 1] = love.filesystem.getSource() .. "/" .. folder .. file
        found[#found + 1] = love.filesystem.getSourceBaseDirectory() .. "/" .. file
    end
    found[#found + 1] = folder .. file
    found[#found + 1] = file
    return found
end

---@return any
local function load()
    local causes = {}
    for _, place in ipairs(places()) do
        local loaded, library = pcall(ffi.load, place)
        if loaded then
            return library
        end
        causes[#causes + 1] = tostring(library)
    end
    error("cannot load Amphora's library; put it beside this module:\n" .. table.concat(causes, "\n"), 0)
end

---@class amphora.native
local native = {
    --- The functions and constants.
    ---@type any
    C = load(),
}

--- The strings that the next call points to.
local pinned = {}

---@param kind string
---@param fields? table
---@return any
function native.new(kind, fields) return ffi.new(kind, fields or {}) end

--- Points to a string, until `native.check`.
---@param text? string
---@return any
function native.bytes(text)
    if text ~= nil and type(text) ~= "string" then
        error("Amphora needs a string, and was given a " .. type(text), 3)
    end
    pinned[#pinned + 1] = text
    return ffi.new("AmphoraBytes", ffi.cast("const uint8_t *", text), text and #text or 0)
end

---@param bytes any
---@return string? text None if it is empty.
function native.text(bytes) return bytes.length > 0 and ffi.string(bytes.data, bytes.length) or nil end

---@param value any A 64-bit integer.
---@return number
function native.number(value)
    return tonumber(value) --[[@as number]]
end

--- The library takes 0 for none, so a span that is given never rounds to it.
---@param seconds? number
---@return number
function native.milliseconds(seconds)
    assert(seconds == nil or seconds > 0, "a TTL or timeout must be above zero")
    return math.ceil((seconds or 0) * 1000)
end

---@param code integer
---@param message any
---@return amphora.Error
function native.failure(code, message)
    return setmetatable({ code = CODES[code] or "local", message = native.text(message) or "" }, ERROR)
end

--- Ends a call of the library.
---@param code integer
---@return amphora.Error?
function native.check(code)
    for index = #pinned, 1, -1 do
        pinned[index] = nil
    end
    if code ~= 0 then
        local message = native.new("AmphoraBytes")
        native.C.amphora_last_error(message)
        return native.failure(code, message)
    end
end

--- The same, for a call that fails only if it is misused.
---@param code integer
function native.require(code)
    local err = native.check(code)
    if err then
        error(err.message, 3)
    end
end

---@param from any
---@return amphora.Object
function native.object(from)
    local placed = from.has_position ~= 0
    return {
        name = native.text(from.name) or "",
        version = native.text(from.version) or "",
        value = from.has_value ~= 0 and (native.text(from.value) or "") or nil,
        size = native.number(from.size),
        x = placed and from.x or nil,
        y = placed and from.y or nil,
        writer = native.text(from.writer),
        owner = native.text(from.owner),
        metadata = native.text(from.metadata),
        written = native.number(from.written_ms) / 1000,
        expires = from.expires_ms > 0 and native.number(from.expires_ms) / 1000 or nil,
    }
end

return native
