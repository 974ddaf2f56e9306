-- The island, which is the same for everyone. A tile is one unit of the world.

local island = { x = 500, y = 500, radius = 15 }

--- How far inland a point is, in tiles. At sea it is negative.
---@param x number
---@param y number
---@return number
function island.height(x, y)
    local dx, dy = x - island.x, y - island.y
    local angle = math.atan2(dy, dx)
    local shore = island.radius + 1.6 * math.sin(3 * angle + 1) + 1.1 * math.sin(5 * angle) + 0.5 * math.sin(9 * angle)
    return shore - math.sqrt(dx * dx + 1.6 * dy * dy)
end

--- The middle of a tile of grass that is a short run from a point.
---@param x number
---@param y number
---@return number, number
function island.spot_away_from(x, y)
    while true do
        local to_x = island.x + math.random(-island.radius, island.radius) + 0.5
        local to_y = island.y + math.random(-island.radius, island.radius) + 0.5
        if island.height(to_x, to_y) > 2 and (to_x - x) ^ 2 + (to_y - y) ^ 2 > 36 then
            return to_x, to_y
        end
    end
end

return island
