--- Amphora for LÖVE and LuaJIT: a multiplayer game's state, kept on its players' machines. See docs/studios.md.

local here = (...):gsub("%.init$", "")
local Calls = require(here .. ".calls") --[[@as amphora.Calls]]
local Host = require(here .. ".host") --[[@as amphora.Host]]
local Node = require(here .. ".saves") --[[@as amphora.Node]]

local amphora = {
    --- Starts to join a world, and returns at once. The event `joined` tells how it went, and calls made before that wait.
    join = Node.join,
    --- Starts to create or reopen a world, and returns at once.
    host = Host.start,
    --- Runs a function as a coroutine, in which a call with no callback waits for its result while frames go on.
    async = Calls.async,
}

--- Makes one component of a name from any text, such as a player's name.
---@param text string
---@return string
function amphora.escape(text)
    local escaped = text:gsub("[^A-Za-z0-9._~-]", function(byte) return ("%%%02X"):format(byte:byte()) end)
    -- A component of nothing but periods is written with three more.
    return escaped:find("^%.*$") and escaped .. "..." or escaped
end

return amphora
