-- A world that runs inside the game.

local ffi = require("ffi")

local here = (...):match("^(.*)%.host$")
local fields = require(here .. ".fields") --[[@as amphora.fields]]
local native = require(here .. ".native") --[[@as amphora.native]]
local C, bytes = native.C, native.bytes

---@class amphora.HostOptions
---@field data string The world's folder.
---@field world? string The text of a world file. A world that exists takes it as by `amphora rules`, or does not start.
---@field loosen? boolean Lets that file drop protections which the world has.
---@field listen? string `[::]:7600` lets in the local network. With neither this nor `advertise`, a new world is for this machine alone.
---@field advertise? string The `host:port` at which friends beyond the router reach it.

---@class amphora.HostStatus
---@field state "starting"|"up"|"stopped"
---@field invite? string For friends.
---@field own_invite? string For the host's own node.
---@field error? amphora.Error Why it could not start, or has stopped by itself.
---@field backup_fault? string Why its last backup failed, if it did. Show it to the host.

local OPTIONS = fields.form("data:string world:string loosen:boolean listen:string advertise:string")
local STATES =
    { [C.AMPHORA_HOST_STARTING] = "starting", [C.AMPHORA_HOST_UP] = "up", [C.AMPHORA_HOST_STOPPED] = "stopped" }

---@class amphora.Host
---@field private handle any
local Host = {}
Host.__index = Host

---@param options amphora.HostOptions
---@return amphora.Host
function Host.start(options)
    fields.check("the table of options", options, OPTIONS)
    local handle = native.new("uint64_t[1]")
    local given = native.new("AmphoraHostOptions", {
        data = bytes(options.data),
        world = bytes(options.world),
        listen = bytes(options.listen),
        advertise = bytes(options.advertise),
    })
    native.require(C.amphora_host_with(given, options.loosen and C.AMPHORA_LOOSEN or 0, handle))
    return setmetatable({ handle = ffi.gc(handle, function(forgotten) C.amphora_host_destroy(forgotten[0]) end) }, Host)
end

---@return amphora.HostStatus
function Host:status()
    local now = native.new("AmphoraHostStatus")
    native.require(C.amphora_host_status(self.handle[0], now))
    return {
        state = STATES[now.state],
        invite = native.text(now.invite),
        own_invite = native.text(now.own_invite),
        error = now.code ~= 0 and native.failure(now.code, now.message) or nil,
        backup_fault = now.code == 0 and native.text(now.message) or nil,
    }
end

--- Starts to stop. Once the state is `stopped`, `destroy` takes no time.
function Host:stop() native.require(C.amphora_host_stop(self.handle[0])) end

--- Stops the world. Destroy the host's own node first.
function Host:destroy() C.amphora_host_destroy(self.handle[0]) end

return Host
