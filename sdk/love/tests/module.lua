-- Drives the module as a game would, in a world that it hosts. Usage: luajit module.lua FOLDER
local amphora = require("amphora")
local ffi = require("ffi")
ffi.cdef("int usleep(unsigned microseconds);")

local deadline = os.time() + 120
local function frames(step)
    while not step() do
        assert(os.time() < deadline, "the test takes too long")
        ffi.C.usleep(1000)
    end
end

local function fails(code, result, err)
    assert(result == nil and err.code == code and #tostring(err) > 0, ("no %s, but %s"):format(code, tostring(err)))
    return err
end

local broken = amphora.host({ data = arg[0] })
frames(function() return broken:status().state == "stopped" end)
assert(broken:status().error.message:find("is a file"))
assert(not pcall(amphora.host, { data = arg[1], world = "replicas = 0" }))

local host = amphora.host({ data = arg[1] })
frames(function() return host:status().state == "up" end)
local events, unheard = {}, nil
local node = amphora.join({
    invite = host:status().own_invite,
    player = "Zoë/2",
    data = arg[1] .. "-player",
    at = { 10, 20 },
    download_limit = math.huge,
    allow_offline = true,
    on_event = function(kind, err) events[kind] = err or true end,
    on_error = function(err) unheard = err end,
})
local save = "/players/" .. amphora.escape("Zoë/2") .. "/save/"

local function objects()
    local seen, synced = {}, false
    local watch = assert(node:watch({ radius = 50, rate = 20 }, {
        put = function(object) seen[object.name] = object end,
        remove = function(name) seen[name] = nil end,
        synced = function() synced = true end,
    }))
    assert(assert(node:put("/lua/chest", "a\0b", { at = { 11, 20 }, ttl = 3600, mode = "safe" })).kept)
    local chest = assert(node:get("/lua/chest"))
    assert(chest.value == "a\0b" and chest.x == 11 and chest.writer == "Zoë/2" and chest.expires > chest.written)
    assert(select("#", node:get("/lua/nothing")) == 1 and node:get("/lua/nothing") == nil)
    assert(assert(node:list({ prefix = "/lua" })).objects[1].size == 3)
    while not (synced and seen["/lua/chest"]) do
        node:get("/lua/chest")
    end
    node:delete("/lua/chest")
    while seen["/lua/chest"] do
        node:get("/lua/chest")
    end
    node:unwatch(watch)
    fails("bad_name", node:get("no slash"))
    assert(not pcall(node.put, node, "/lua/number", 5))
end

local function slips()
    local function refused(why, call, ...)
        local ran, said = pcall(call, node, ...)
        assert(not ran and tostring(said):find(why, 1, true), ("%q was not said, but %s"):format(why, tostring(said)))
    end
    refused('unknown field "ifVersion"', node.put, save .. "game", "stale", { ifVersion = "1" })
    refused("the value must be a string, and is nil", node.put, save .. "game", nil)
    refused("the value must be a string, and is nil", node.commit, { { put = save .. "game" } })
    refused('unknown field "value"', node.commit, { { delete = save .. "game", value = "x" } })
    refused("as put, delete or check", node.commit, { { name = save .. "game", value = "x" } })
    refused("if_version is empty", node.put, save .. "game", "stale", { if_version = "" })
    refused("no nil in it", node.commit, { [2] = { check = save .. "game" } })
    refused("must be a table", node.get, "/lua/tree", "safe")
    refused('unknown field "on_put"', node.watch, {}, { on_put = print })
    refused('unknown field "prefx"', node.list, { prefx = "/lua" })
    refused("a point is", node.put, "/lua/tree", "oak", { at = { 120 } })
    assert(not pcall(amphora.join, { invite = host:status().own_invite, name = "ada" }))
    assert(node:put("/lua/tree", "oak", { at = { x = 120, y = 48 }, mode = "safe" }))
    local tree = assert(node:get("/lua/tree", { mode = "safe" }))
    assert(tree.x == 120 and tree.y == 48 and node:list({ near = tree, radius = 1 }).objects[1].name == "/lua/tree")
end

local function locks()
    local lock = assert(node:lock(save .. "lock", 60))
    fails("conflict", node:lock(save .. "lock", 60))
    node:renew(lock, function(_, err) assert(not err) end)
    local write = { { put = save .. "game", value = "level 1", if_absent = true } }
    local versions = assert(node:commit(write, { holding = lock }))
    assert(fails("conflict", node:commit(write)).version == versions[save .. "game"])
    local other = assert(node:lock(save .. "lock", 60, { take_over = true }))
    assert(fails("conflict", node:commit({ { delete = save .. "game" } }, { holding = lock })).name == save .. "lock")
    assert(node:unlock(other))
    fails("stale_handle", node:renew(other))
end

local function streams()
    local piece, pieces, furthest = ("0123456789"):rep(10000), {}, 0
    assert(node:upload("/lua/map", 100 * #piece, function(arrived)
        furthest = arrived
        return piece
    end))
    assert(furthest > 0)
    fails("bad_request", node:upload("/lua/map", 5, function() end))
    local map = assert(node:download("/lua/map", function(part) pieces[#pieces + 1] = part end))
    assert(map.size == 100 * #piece and #pieces > 1 and table.concat(pieces) == piece:rep(100))
end

local function saves()
    assert(assert(node:put(save .. "game", "oops", { offline = true })).queued == nil)
    local history = assert(node:history(save .. "game"))
    assert(
        #history == 2
            and history[1].size == 4
            and node:get_version(save .. "game", history[2].version).value == "level 1"
    )
    assert(node:restore(save .. "game", history[2].version, { if_version = history[1].version }))
    local offer =
        assert(node:offer("bob", 60, { { put = "/guarded/gift", value = "hat", owner = "bob", if_absent = true } }))
    local write = assert(node:inspect_offer(offer.text)).writes[1]
    assert(offer.from == "Zoë/2" and write.put == "/guarded/gift" and write.value == "hat" and write.if_absent)
    fails("forbidden", node:accept(offer.text, { replace = { save .. "game" } }))
    assert(node:withdraw(offer.text) and node:export_player("Zoë/2", arg[1] .. ".zip"))
    fails("forbidden", node:erase_player("bob"))
end

local function offline()
    host:stop()
    while host:status().state ~= "stopped" do
        node:queue()
    end
    local loaded = assert(node:get(save .. "game", { mode = "safe", offline = true }))
    local slots = assert(node:list({ prefix = save:sub(1, -2), offline = true }))
    assert(slots.offline and slots.objects[1].name == save .. "game")
    local id =
        assert(node:commit({ { delete = save .. "game", if_version = loaded.version } }, { offline = true })).queued
    local queue = assert(node:queue())
    assert(
        loaded.offline
            and loaded.value == "level 1"
            and queue[1].id == id
            and queue[1].writes[1].if_version == loaded.version
    )
    assert(node:discard(queue[1].id))
    fails("bad_request", node:retry(queue[1].id))
end

node:put("/studio/prices", "free")
amphora.async(function()
    objects()
    slips()
    locks()
    streams()
    saves()
    assert(events.joined == true and node:status().connected and unheard.code == "forbidden")
    offline()
    node:leave()
end)
frames(function()
    node:update()
    return events.left
end)
node:destroy()
host:destroy()
print("Lua: ok")
