-- Walks among 25 others for 30 s, and prints how long each frame's update took. That has every call of the SDK, and the game's rules too.
local pilot = dofile("examples/meadow/tests/pilot.lua")

local function count(game)
    local others = 0
    for _ in pairs(game.others) do
        others = others + 1
    end
    return others
end

return function(game)
    pilot.wait("25 others are about", function() return count(game) >= 25 end)
    local update, see, times, changes, ending = game.update, game.see, {}, 0, love.timer.getTime() + 30
    game.see = function(...)
        changes = changes + 1
        see(...)
    end
    game.update = function(...)
        local began = love.timer.getTime()
        update(...)
        times[#times + 1] = 1000 * (love.timer.getTime() - began)
    end
    pilot.wait("the time is up", function()
        game.heading = { math.cos(love.timer.getTime()), math.sin(love.timer.getTime()) }
        return love.timer.getTime() > ending
    end)
    table.sort(times)
    local median, tail = times[math.ceil(#times / 2)], times[math.ceil(#times * 0.99)]
    print(
        ("%d frames, %d changes, %d others: median %.3f ms, 99th percentile %.3f ms, most %.3f ms"):format(
            #times,
            changes,
            count(game),
            median,
            tail,
            times[#times]
        )
    )
    pilot.finish(game)
end
