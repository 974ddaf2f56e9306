-- The rules, and all that the game asks of Amphora.
--
-- | What | Name | Kept as |
-- | A player | /players/NAME/meadow | Fast writes, ten a second, that expire |
-- | What is built | /meadow/X/Y | Safe writes |
-- | The coin | /guarded/meadow/coin | A transaction moves it and pays its finder, so only one gets it |
-- | The save | /players/NAME/save/meadow | Guarded and encrypted |

local amphora = require("amphora")
local island = require("island")

---@class Walker
---@field name string
---@field x number
---@field y number
---@field coins integer
---@field stride number How far it has walked.
---@field goal? amphora.Point Where another player last said that they were.

---@class Thing
---@field kind string
---@field x number
---@field y number
---@field age number

---@class Game
---@field node amphora.Node
---@field me Walker
---@field others table<string, Walker>
---@field things table<string, Thing>
---@field coin? amphora.Object
---@field finds Thing[] Where coins have lately been found.
---@field ready boolean Whether the save has been loaded.
---@field notice string
---@field chosen integer What the player builds.
---@field heading amphora.Point
---@field private save_version? string
---@field private loaded boolean Whether the save has ever been.
---@field private tried? amphora.Object The coin that the player last reached for.
---@field saving boolean
---@field private timers table<string, number>
local Game = {}
Game.__index = Game

--- What can be built, once a player has found so many coins.
---@type [string, integer][]
Game.KINDS = { { "flowers", 0 }, { "path", 0 }, { "tree", 1 }, { "lantern", 3 }, { "cottage", 6 } }

local COIN = "/guarded/meadow/coin"
local SPEED, REACH, SIGHT = 5.5, 0.6, 45
local NEWS = {
    contact_lost = "The world is out of reach.",
    contact_regained = "You are back.",
    banned = "The host has banned you.",
    released = "The host has given your name to another device.",
    erased = "The host has erased your player.",
}

---@param options amphora.Options
---@return Game
function Game.join(options)
    local game = setmetatable({
        me = { name = options.player, x = island.x + 0.5, y = island.y + 0.5, coins = 0, stride = 0 },
        others = {},
        things = {},
        finds = {},
        ready = false,
        notice = "Joining...",
        chosen = 1,
        heading = { 0, 0 },
        saving = false,
        loaded = false,
        timers = { marker = 0, walked = 0, load = 0.5, save = 0 },
    }, Game)
    options.at = { game.me.x, game.me.y }
    options.on_error = function(err) game.notice = err.message end
    options.on_event = function(kind, err) game.notice = err and err.message or NEWS[kind] or game.notice end
    game.node = amphora.join(options)
    game.node:watch({ radius = SIGHT }, {
        put = function(object) game:see(object) end,
        remove = function(name)
            game.others[name], game.things[name] = nil, nil
        end,
        reset = function()
            game.others, game.things = {}, {}
        end,
        synced = function() game:hide_first_coin() end,
    })
    return game
end

---@private
---@param suffix string
---@return string
function Game:own(suffix) return "/players/" .. amphora.escape(self.me.name) .. suffix end

--- Takes in an object. Any player can write anything, so nothing in it is taken on trust.
---@param object amphora.Object
function Game:see(object)
    local name, x, y = object.name, object.x or 0, object.y or 0
    if name == COIN then
        if self.coin and object.value == "found" then
            table.insert(self.finds, { kind = "find", x = self.coin.x, y = self.coin.y, age = 0 })
            self.notice = object.writer == self.me.name and "The coin is yours!" or object.writer .. " got the coin."
        end
        self.coin = object
    elseif name:find("^/meadow/") then
        self.things[name] = { kind = object.value or "", x = x, y = y, age = self.things[name] and 1 or 0 }
    elseif name:find("^/players/[^/]+/meadow$") and object.writer ~= self.me.name then
        local other = self.others[name] or { name = object.writer, x = x, y = y, stride = 0 }
        other.goal, other.coins =
            { x, y }, math.floor(tonumber((object.value or ""):match("^%d%d?%d?%d?%d?$") or 0) or 0)
        self.others[name] = other
    end
end

function Game:hide_first_coin()
    if not self.coin then
        -- A conflict only means that another player was first.
        self.node:put(
            COIN,
            "hidden",
            { at = { island.spot_away_from(self.me.x, self.me.y) }, if_absent = true },
            function() end
        )
    end
end

--- A load that fails is an error and never "no save", so nothing is saved over what could not be read.
---@private
function Game:load()
    self.saving = true
    self.node:get(self:own("/save/meadow"), { mode = "safe" }, function(save, err)
        self.saving = false
        if err then
            self.notice = err.message
            return
        end
        local coins, x, y = (save and save.value or ""):match("^(%d+) ([%d.]+) ([%d.]+)$")
        if coins and not self.loaded then
            self.me.x, self.me.y = tonumber(x) or self.me.x, tonumber(y) or self.me.y
        end
        self.notice = self.loaded and self.notice or "Find the coin before the others do."
        self.me.coins, self.save_version = math.floor(tonumber(coins or 0) or 0), save and save.version
        self.ready, self.loaded, self.tried = true, true, nil
    end)
end

--- Saves with so many coins, together with another write or not at all.
---@param coins integer
---@param also? amphora.Write
function Game:save(coins, also)
    local name, me = self:own("/save/meadow"), self.me
    local value = ("%d %.2f %.2f"):format(coins, me.x, me.y)
    self.saving = true
    self.node:commit(
        { { put = name, value = value, if_version = self.save_version, if_absent = not self.save_version }, also },
        function(versions, err)
            self.saving = false
            if versions then
                me.coins, self.save_version = coins, versions[name]
            elseif err and err.name ~= COIN then
                -- It may have applied all the same.
                self.notice, self.ready = err.message, false
            end
        end
    )
end

--- Takes the coin and hides it elsewhere, unless another player has since.
---@param coin amphora.Object
function Game:grab(coin)
    local at = { island.spot_away_from(self.me.x, self.me.y) }
    self:save(self.me.coins + 1, { put = COIN, value = "found", at = at, if_version = coin.version })
end

--- Builds the chosen thing on a tile, or with `clear`, takes away what is there.
---@param x number
---@param y number
---@param clear? boolean
function Game:build(x, y, clear)
    local kind, coins = Game.KINDS[self.chosen][1], Game.KINDS[self.chosen][2]
    local name, at =
        ("/meadow/%d/%d"):format(math.floor(x), math.floor(y)), { math.floor(x) + 0.5, math.floor(y) + 0.5 }
    if clear then
        self.node:delete(name, { mode = "safe" })
    elseif self.me.coins < coins then
        self.notice = ("Find %d more to build a %s."):format(coins - self.me.coins, kind)
    elseif island.height(at[1], at[2]) > 0.5 then
        self.node:put(name, kind, { at = at, mode = "safe" })
    end
end

---@param walker Walker
---@param dx number
---@param dy number
local function step(walker, dx, dy)
    walker.x, walker.y, walker.stride = walker.x + dx, walker.y + dy, walker.stride + math.sqrt(dx * dx + dy * dy)
end

--- Whether a timer has reached `period`, in which case it starts again.
---@private
---@param timer string
---@param period number
---@return boolean
function Game:every(timer, period)
    local due = self.timers[timer] >= period
    self.timers[timer] = due and 0 or self.timers[timer]
    return due
end

---@private
---@param dt number
function Game:play(dt)
    local me, coin, dx, dy = self.me, self.coin, self.heading[1], self.heading[2]
    local pace = SPEED * math.min(dt, 0.1) / math.max(math.sqrt(dx * dx + dy * dy), 1)
    if island.height(me.x + dx * pace, me.y + dy * pace) > 0 then
        step(me, dx * pace, dy * pace)
    end
    if self:every("marker", (dx ~= 0 or dy ~= 0 or self.timers.walked < 0.3) and 0.1 or 1) then
        self.node:move_to(me.x, me.y)
        self.node:put(self:own("/meadow"), tostring(me.coins), { at = { me.x, me.y }, ttl = 4 })
    end
    self.timers.walked = (dx ~= 0 or dy ~= 0) and 0 or self.timers.walked
    if self.saving then
        return
    elseif coin and coin ~= self.tried and (coin.x - me.x) ^ 2 + (coin.y - me.y) ^ 2 < REACH ^ 2 then
        self.tried = coin
        self:grab(coin)
    elseif self:every("save", 15) then
        self:save(me.coins)
    end
end

---@param dt number
function Game:update(dt)
    self.node:update()
    for timer, time in pairs(self.timers) do
        self.timers[timer] = time + dt
    end
    for _, other in pairs(self.others) do
        local share = math.min(12 * dt, 1)
        step(other, (other.goal[1] - other.x) * share, (other.goal[2] - other.y) * share)
    end
    for _, list in ipairs({ self.things, self.finds }) do
        for _, thing in pairs(list) do
            thing.age = thing.age + dt
        end
    end
    if self.finds[1] and self.finds[1].age > 1 then
        table.remove(self.finds, 1)
    end
    if self.ready then
        self:play(dt)
    elseif not self.saving and self:every("load", 0.5) then
        self:load()
    end
end

function Game:quit()
    if self.ready and not self.saving then
        self:save(self.me.coins)
    end
    self.node:delete(self:own("/meadow"))
    self.node:destroy()
end

return Game
