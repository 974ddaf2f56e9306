-- Ada and Bob each run this: they see each other walk and build, and reach for one coin at once.
local pilot = dofile("examples/meadow/tests/pilot.lua")

return function(game)
    local row, other_row = 502, 498
    if game.me.name == "bob" then
        row, other_row = other_row, row
    end
    pilot.wait("the other and the coin are there", function() return game.ready and game.coin and next(game.others) end)
    local coin, _, other = game.coin, next(game.others)
    pilot.walk(game, 502, row)
    pilot.wait("the other walks", function() return math.abs(other.x - 502) + math.abs(other.y - other_row) < 0.3 end)

    pilot.build(game, 3, 501, row)
    assert(game.notice == "Find 1 more to build a tree.", game.notice)
    pilot.build(game, 1, 503, row)
    pilot.build(game, 2, 504, row)
    pilot.wait(
        "the other builds",
        function() return pilot.sees(game, "flowers", 503, other_row) and pilot.sees(game, "path", 504, other_row) end
    )
    game:build(504, other_row, true)
    pilot.wait(
        "both paths are cleared",
        function() return pilot.sees(game, nil, 504, row) and pilot.sees(game, nil, 504, other_row) and not game.saving end
    )

    game:grab(coin)
    pilot.wait("one has the coin", function() return not game.saving and game.me.coins + other.coins == 1 end)
    pilot.build(game, 2, 505, row)
    pilot.wait(
        "the other has seen that too",
        function() return pilot.sees(game, "path", 505, other_row) and pilot.sees(game, "path", 505, row) end
    )
    pilot.finish(game)
end
