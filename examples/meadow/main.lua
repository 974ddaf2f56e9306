-- Meadow: its options, its window and its keys. game.lua has the rules.

local amphora = require("amphora")
local Game = require("game")
local view = require("view")

local USAGE = [[
Options:
  --name NAME            Who you are
  --join INVITE          Join a friend's world. Without it, you host your own
  --listen HOST:PORT     Where to host; [::]:7600 lets in your local network
  --advertise HOST:PORT  Where friends beyond your router reach you
  --data FOLDER          Where your world is kept
  --script FILE          Play by a script]]
local KNOWN = { name = true, join = true, listen = true, advertise = true, data = true, script = true }
local KEYS = "WASD  walk\nClick  build\nRight click  clear"

---@type table<string, string>
local options = { name = os.getenv("USER") or os.getenv("USERNAME") or "player" }
---@type amphora.Host?, Game?, string, (fun(game: Game))?
local host, game, help, script = nil, nil, KEYS, nil

---@param arguments string[]
function love.load(arguments)
    math.randomseed(love.math.random(2 ^ 31))
    for index = 1, #arguments, 2 do
        local option = arguments[index]:match("^%-%-(.+)")
        if not KNOWN[option] or not arguments[index + 1] then
            print(USAGE)
            os.exit(2)
        end
        options[option] = arguments[index + 1]
    end
    script = options.script and coroutine.wrap(dofile(options.script))
    if options.join then
        game = Game.join({ invite = options.join, player = options.name })
    else
        local data = options.data or love.filesystem.getSaveDirectory() .. "/world"
        host = amphora.host({ data = data, listen = options.listen, advertise = options.advertise })
    end
end

--- Joins the hosted world once it is up.
---@param status amphora.HostStatus
local function follow_host(status)
    if status.error then
        help = status.error.message .. "\n\nTo play beside the host on one machine, give --join and another --name."
    elseif status.own_invite and not game then
        print("Friends join with: --join " .. status.invite)
        io.stdout:flush()
        game, help = Game.join({ invite = status.own_invite, player = options.name }), KEYS .. "\nI  copy the invite"
    elseif status.backup_fault and game then
        game.notice = status.backup_fault
    end
end

---@param ... string
---@return integer
local function held(...) return love.keyboard.isScancodeDown(...) and 1 or 0 end

---@param dt number
function love.update(dt)
    if host then
        follow_host(host:status())
    end
    if game and script then
        script(game)
    elseif game then
        game.heading = { held("d", "right") - held("a", "left"), held("s", "down") - held("w", "up") }
    end
    if game then
        game:update(dt)
    end
end

function love.draw() view.draw(game, help) end

---@param key string
function love.keypressed(key)
    local invite, number = host and host:status().invite, tonumber(key)
    if key == "escape" then
        love.event.quit()
    elseif game and key == "i" and invite then
        love.system.setClipboardText(invite)
        game.notice = "The invite is on your clipboard."
    elseif game and key == "space" then
        game:build(game.me.x, game.me.y)
    elseif game and number and Game.KINDS[number] then
        game.chosen = math.floor(number)
    end
end

---@param x number
---@param y number
---@param button integer
function love.mousepressed(x, y, button)
    if game then
        local at_x, at_y = view.to_world(game, x, y)
        game:build(at_x, at_y, button == 2)
    end
end

function love.quit()
    if game then
        game:quit()
    end
    if host then
        host:destroy()
    end
end
