-- How each thing looks. Each is drawn around the origin, in tiles.

local g = love.graphics

---@param hex integer
---@param alpha? number
local function colour(hex, alpha)
    g.setColor(bit.rshift(hex, 16) / 255, bit.band(bit.rshift(hex, 8), 255) / 255, bit.band(hex, 255) / 255, alpha or 1)
end

---@param hex integer
---@param x number
---@param y number
---@param width number
---@param height? number
---@param alpha? number
local function blob(hex, x, y, width, height, alpha)
    colour(hex, alpha)
    g.ellipse("fill", x, y, width, height or width, 24)
end

---@param hex integer
---@param x number
---@param y number
---@param width number
---@param height number
local function box(hex, x, y, width, height)
    colour(hex)
    g.rectangle("fill", x, y, width, height, 0.04, 0.04, 4)
end

---@param width number
local function shadow(width) blob(0x1d3b2a, 0, 0.25, width, width / 3, 0.25) end

local PETALS = { 0xff8fab, 0xfff3b0, 0xffffff, 0xc8a2ff, 0xff9e6d }
local COATS = { 0xe76f51, 0x4d8fe0, 0xb56fd6, 0xf2a93b, 0x2ab7a9, 0xe85d9b, 0x7d8cf2 }

local sprites = { colour = colour, blob = blob }

---@type table<string, fun(time: number, seed: integer)>
sprites.things = {
    flowers = function(time, seed)
        for index = 1, 4 do
            local x, y = 0.3 * math.sin(index * 2.4 + seed), 0.28 * math.cos(index * 1.7 + seed)
            local sway = 0.025 * math.sin(2 * time + seed + index)
            box(0x3f8f4f, x - 0.02, y - 0.1, 0.04, 0.22)
            blob(PETALS[(seed + index) % #PETALS + 1], x + sway, y - 0.12, 0.11)
            blob(0xf6bd3b, x + sway, y - 0.12, 0.04)
        end
    end,
    path = function(_, seed)
        blob(0xb3a892, 0, 0.05, 0.46, 0.38)
        blob(0xdcd2bb, 0.02 * math.sin(seed), 0, 0.43, 0.34)
    end,
    tree = function(time, seed)
        local sway = 0.04 * math.sin(time + seed)
        shadow(0.6)
        box(0x8a5a3c, -0.1, -0.5, 0.2, 0.8)
        blob(0x2f7d4f, sway, -0.8, 0.7, 0.62)
        blob(0x45a05f, sway - 0.14, -0.97, 0.48, 0.42)
        blob(0xf2545b, sway + 0.32, -0.62, 0.07)
        blob(0xf2545b, sway - 0.25, -0.85, 0.07)
    end,
    lantern = function(time, seed)
        shadow(0.25)
        for ring = 1, 3 do
            blob(0xfff0b3, 0, -0.72, 0.28 * ring + 0.03 * math.sin(5 * time + seed), nil, 0.14)
        end
        box(0x4a4252, -0.04, -0.6, 0.08, 0.88)
        box(0xffe58a, -0.13, -0.88, 0.26, 0.3)
        box(0x4a4252, -0.17, -0.95, 0.34, 0.09)
    end,
    cottage = function(_, seed)
        shadow(0.95)
        box(0xfdf0d5, -0.7, -0.65, 1.4, 0.98)
        colour(COATS[seed % #COATS + 1])
        g.polygon("fill", -0.92, -0.58, 0, -1.45, 0.92, -0.58)
        box(0x8a5a3c, -0.45, -0.25, 0.34, 0.58)
        box(0x9ad1f0, 0.14, -0.32, 0.34, 0.32)
    end,
    coin = function(time)
        local lift, width = -0.2 - 0.08 * math.sin(4 * time), 0.06 + 0.26 * math.abs(math.cos(2.5 * time))
        shadow(0.25)
        blob(0xfff6c2, 0, lift, 0.55, nil, 0.3)
        blob(0xd9920d, 0, lift, width, 0.32)
        blob(0xffd23f, 0, lift, width * 0.75, 0.25)
    end,
}

---@param age number
function sprites.find(age)
    for spark = 1, 12 do
        blob(0xffd23f, 2 * age * math.cos(spark * 0.52), 2 * age * math.sin(spark * 0.52), 0.1, nil, 1 - age)
    end
end

---@param walker Walker
function sprites.walker(walker)
    local seed, swing = 0, math.sin(5 * walker.stride)
    for index = 1, #walker.name do
        seed = seed + walker.name:byte(index)
    end
    local bob = -0.06 * math.abs(swing)
    shadow(0.32)
    blob(0x4a4252, -0.12, 0.2 + 0.06 * swing, 0.1, 0.08)
    blob(0x4a4252, 0.12, 0.2 - 0.06 * swing, 0.1, 0.08)
    blob(COATS[seed % #COATS + 1], 0, bob - 0.08, 0.28, 0.3)
    blob(0xffdfba, 0, bob - 0.48, 0.24)
    blob(COATS[seed % #COATS + 1], 0, bob - 0.66, 0.26, 0.12)
    blob(0x33303b, -0.08, bob - 0.45, 0.03)
    blob(0x33303b, 0.08, bob - 0.45, 0.03)
end

return sprites
