-- Walks among 25 others for 30 s, and prints how long each frame's update took. That has every call of the SDK, and the game's rules too.
local ffi = require("ffi")
local pilot = dofile("examples/meadow/tests/pilot.lua")
ffi.cdef("int clock_gettime(int clock, long *time);")

-- Linux's clocks: the wall's, and that of the time for which this thread has had a processor.
local CLOCKS, now = { wall = 1, processor = 3 }, ffi.new("long[2]")

local function milliseconds(clock)
    ffi.C.clock_gettime(clock, now)
    return tonumber(now[0]) * 1e3 + tonumber(now[1]) / 1e6
end

local function count(game)
    local others = 0
    for _ in pairs(game.others) do
        others = others + 1
    end
    return others
end

-- Under Xvfb, drawing is done by the processor and has no pace, so it would starve the others.
function love.draw() love.timer.sleep(1 / 80) end

return function(game)
    pilot.wait("25 others are about", function() return count(game) >= 25 end)
    local update, see, times, changes, ending =
        game.update, game.see, { wall = {}, processor = {} }, 0, love.timer.getTime() + 30
    game.see = function(...)
        changes = changes + 1
        see(...)
    end
    game.update = function(...)
        local wall, processor = milliseconds(CLOCKS.wall), milliseconds(CLOCKS.processor)
        update(...)
        table.insert(times.processor, milliseconds(CLOCKS.processor) - processor)
        table.insert(times.wall, milliseconds(CLOCKS.wall) - wall)
    end
    pilot.wait("the time is up", function()
        game.heading = { math.cos(love.timer.getTime()), math.sin(love.timer.getTime()) }
        return love.timer.getTime() > ending
    end)
    print(("%d frames, %d changes, %d others"):format(#times.wall, changes, count(game)))
    for clock, all in pairs(times) do
        table.sort(all)
        local median, tail = all[math.ceil(#all / 2)], all[math.ceil(#all * 0.99)]
        print(("%s: median %.3f ms, 99th percentile %.3f ms, most %.3f ms"):format(clock, median, tail, all[#all]))
    end
    pilot.finish(game)
end
