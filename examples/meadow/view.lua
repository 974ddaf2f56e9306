-- Drawing a frame.

local Game = require("game")
local island = require("island")
local sprites = require("sprites")

local g, colour = love.graphics, sprites.colour
local TILE, INK = 44, 0x2b3a42
local font = g.newFont(15)

local view = {}

--- The triangles of the land that is at least so far from the sea.
---@param inland number
---@return number[][]
local function contour(inland)
    local points = {}
    for step = 0, 179 do
        local dx, dy, distance = math.cos(step * math.pi / 90), math.sin(step * math.pi / 90), 2
        while island.height(island.x + dx * distance, island.y + dy * distance) > inland do
            distance = distance + 0.02
        end
        points[#points + 1], points[#points + 2] = dx * distance, dy * distance
    end
    return love.math.triangulate(points)
end

local LAND = {
    { 0x74cfe0, contour(-1.5) },
    { 0xd9f4f2, contour(-0.25) },
    { 0xf5e3b3, contour(0) },
    { 0x8fd073, contour(1.3) },
    { 0x83c76b, contour(5) },
}

local function ground()
    g.push()
    g.translate(island.x, island.y)
    for _, layer in ipairs(LAND) do
        colour(layer[1])
        for _, triangle in ipairs(layer[2]) do
            g.polygon("fill", triangle)
        end
    end
    colour(0x66b05a)
    for tuft = 1, 260 do
        local x, y = (tuft * 7.31) % 32 - 16, (tuft * tuft * 0.137) % 26 - 13
        if island.height(island.x + x, island.y + y) > 1.8 then
            g.polygon("fill", x - 0.1, y, x - 0.06, y - 0.2, x, y)
            g.polygon("fill", x, y, x + 0.08, y - 0.16, x + 0.1, y)
        end
    end
    g.pop()
end

---@param x number
---@param y number
---@param scale number
---@param draw function
local function place(x, y, scale, draw, ...)
    g.push()
    g.translate(x, y)
    g.scale(scale)
    draw(...)
    g.pop()
end

--- The point of the world that is under a pixel.
---@param game Game
---@param x number
---@param y number
---@return number, number
function view.to_world(game, x, y)
    return game.me.x + (x - g.getWidth() / 2) / TILE, game.me.y + (y - g.getHeight() / 2) / TILE
end

---@param game Game
---@param walkers Walker[]
---@param time number
local function world(game, walkers, time)
    local all = {}
    for _, thing in pairs(game.things) do
        local draw, seed = sprites.things[thing.kind], math.floor(3 * thing.x + 7 * thing.y)
        local depth = thing.kind == "path" and 0 or thing.y
        all[#all + 1] = draw and { depth, thing.x, thing.y, math.min(0.2 + 5 * thing.age, 1), draw, time, seed } or nil
    end
    for _, walker in ipairs(walkers) do
        all[#all + 1] = { walker.y, walker.x, walker.y, 1, sprites.walker, walker }
    end
    all[#all + 1] = game.coin and { math.huge, game.coin.x, game.coin.y, 1, sprites.things.coin, time }
    table.sort(all, function(a, b) return a[1] < b[1] or (a[1] == b[1] and a[2] < b[2]) end)
    g.push()
    g.translate(g.getWidth() / 2, g.getHeight() / 2)
    g.scale(TILE)
    g.translate(-game.me.x, -game.me.y)
    ground()
    for _, sprite in ipairs(all) do
        place(unpack(sprite, 2))
    end
    for _, find in ipairs(game.finds) do
        place(find.x, find.y, 1, sprites.find, find.age)
    end
    g.pop()
end

--- Text on a card. `align` is the share of its width that lies left of `x`.
---@param text string
---@param x number
---@param y number
---@param align number
local function card(text, x, y, align)
    local width, lines = font:getWrap(text, 560)
    local left = math.floor(x - align * (width + 16))
    colour(0xffffff, 0.82)
    g.rectangle("fill", left, y, width + 16, #lines * font:getHeight() + 6, 8)
    colour(INK)
    g.printf(text, font, left + 8, math.floor(y) + 3, 560)
end

--- Points from the edge of the window to a coin that is beyond it.
---@param game Game
---@param time number
local function compass(game, time)
    local dx, dy = (game.coin.x - game.me.x) * TILE, (game.coin.y - game.me.y) * TILE
    local beyond = math.max(math.abs(dx) / (g.getWidth() / 2 - 30), math.abs(dy) / (g.getHeight() / 2 - 30))
    if beyond > 1 then
        place(g.getWidth() / 2 + dx / beyond, g.getHeight() / 2 + dy / beyond, TILE * 0.6, sprites.things.coin, time)
    end
end

---@param game Game
---@param time number
local function toolbar(game, time)
    for index, kind in ipairs(Game.KINDS) do
        local x, y = g.getWidth() / 2 + (index - 3) * 70, g.getHeight() - 48
        colour(index == game.chosen and 0xffd23f or 0xffffff, 0.85)
        g.rectangle("fill", x - 31, y - 34, 62, 68, 10)
        place(x, y + 14, 27, sprites.things[kind[1]], time, index)
        if game.me.coins < kind[2] then
            colour(0xffffff, 0.7)
            g.rectangle("fill", x - 31, y - 34, 62, 68, 10)
            colour(INK)
            g.printf(kind[2] .. (kind[2] == 1 and " coin" or " coins"), font, x - 31, y + 12, 62, "center")
        end
        colour(INK)
        g.print(tostring(index), font, x - 26, y - 32)
    end
end

---@param game? Game None until the world is up.
---@param help string
function view.draw(game, help)
    local time, width, height = love.timer.getTime(), g.getDimensions()
    g.clear(0.33, 0.72, 0.85)
    if game then
        local walkers, scores = { game.me }, {}
        for _, other in pairs(game.others) do
            walkers[#walkers + 1] = other
        end
        table.sort(walkers, function(a, b) return a.coins > b.coins or (a.coins == b.coins and a.name < b.name) end)
        world(game, walkers, time)
        for rank, walker in ipairs(walkers) do
            card(
                walker.name,
                width / 2 + (walker.x - game.me.x) * TILE,
                height / 2 + (walker.y - game.me.y - 1.45) * TILE,
                0.5
            )
            scores[rank] = rank <= 8 and ("%d   %s"):format(walker.coins, walker.name) or nil
        end
        if game.coin then
            compass(game, time)
        end
        toolbar(game, time)
        card("Coins\n" .. table.concat(scores, "\n"), width - 12, 12, 1)
        card(game.notice, width / 2, 12, 0.5)
    end
    card(help, 12, 12, 0)
end

return view
