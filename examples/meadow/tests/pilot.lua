-- What the scripted players share. A script is a coroutine that runs once a frame.
local pilot = {}

-- LÖVE would show an error in its window and wait.
function love.errorhandler(message)
    io.stderr:write(debug.traceback(tostring(message)), "\n")
    os.exit(1)
end

function pilot.wait(what, holds)
    local deadline = os.time() + 90
    while not holds() do
        assert(os.time() < deadline, "never: " .. what)
        coroutine.yield()
    end
end

function pilot.walk(game, x, y)
    pilot.wait("the walk ends", function()
        local dx, dy = x - game.me.x, y - game.me.y
        game.heading = { dx * 1.5, dy * 1.5 }
        return dx * dx + dy * dy < 0.01
    end)
    game.heading = { 0, 0 }
end

function pilot.build(game, kind, x, y)
    game.chosen = kind
    game:build(x, y)
end

function pilot.sees(game, kind, x, y)
    local thing = game.things[("/meadow/%d/%d"):format(x, y)]
    return (thing and thing.kind) == kind
end

function pilot.finish(game)
    print(("%s has %d"):format(game.me.name, game.me.coins))
    love.event.quit()
    pilot.wait("the game ends", function() end)
end

return pilot
