-- After everyone has quit and the world has started again, what was built is there, and so is the save.
local pilot = dofile("examples/meadow/tests/pilot.lua")

return function(game)
    pilot.wait(
        "the flowers are there",
        function() return game.ready and pilot.sees(game, "flowers", 503, 498) and pilot.sees(game, "flowers", 503, 502) end
    )
    assert(math.abs(game.me.x - 502) < 0.2 and pilot.sees(game, nil, 504, 498))
    pilot.finish(game)
end
