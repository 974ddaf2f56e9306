-- Players with no window, who chase the coin and build. Usage: luajit crowd.lua INVITE PLAYERS SECONDS
local Game = require("game")
local island = require("island")
local ffi = require("ffi")
ffi.cdef("int usleep(unsigned microseconds);")

local games, goals, ending = {}, {}, os.time() + tonumber(arg[3])
while os.time() < ending do
    if #games < tonumber(arg[2]) and (#games == 0 or games[#games].ready) then
        games[#games + 1] = Game.join({ invite = arg[1], player = "walker " .. #games + 1 })
    end
    for index, game in ipairs(games) do
        local me, goal = game.me, goals[index]
        if not goal or math.abs(goal[1] - me.x) + math.abs(goal[2] - me.y) < 0.4 or math.random() < 0.01 then
            game.chosen = math.random(#Game.KINDS)
            game:build(me.x, me.y, math.random() < 0.3)
            goal = game.coin and index % 5 == 1 and { game.coin.x, game.coin.y }
                or { island.spot_away_from(me.x, me.y) }
        end
        goals[index], game.heading = goal, { 3 * (goal[1] - me.x), 3 * (goal[2] - me.y) }
        game:update(0.05)
    end
    ffi.C.usleep(45000)
end
os.exit(0)
