-- Checks of what a game passes. Lua would take a misspelt field, or a nil, for one that was left out on purpose.

---@class amphora.fields
local fields = {}

--- The fields that a table may have, each with its type.
---@alias amphora.Form table<string, string>

---@param text string As in `"ttl:number at:table"`.
---@return amphora.Form
function fields.form(text)
    local form = {}
    for name, kind in text:gmatch("(%S+):(%S+)") do
        form[name] = kind
    end
    return form
end

---@generic T
---@param what string
---@param value T?
---@param kind string
---@return T
function fields.need(what, value, kind)
    if type(value) ~= kind then
        error(("%s must be a %s, and is %s"):format(what, kind, value == nil and "nil" or "a " .. type(value)), 2)
    end
    return value
end

--- The coordinates of `{ 120, 48 }`, or of `{ x = 120, y = 48 }`, which an object that has a position is too.
---@param point? amphora.Point
---@return number x, number y Zeros for none.
function fields.point(point)
    if not point then
        return 0, 0
    end
    local x, y = point.x or point[1], point.y or point[2]
    if type(x) ~= "number" or type(y) ~= "number" then
        error("a point is { 120, 48 }, { x = 120, y = 48 } or an object that has a position", 2)
    end
    return x, y
end

---@generic T
---@param what string
---@param given T
---@param form amphora.Form
---@return T
function fields.check(what, given, form)
    for name, value in pairs(fields.need(what, given, "table")) do
        local kind = form[name]
        if not kind then
            local known = {}
            for field in pairs(form) do
                known[#known + 1] = field
            end
            table.sort(known)
            error(
                ("%s has an unknown field %q; it takes %s"):format(what, tostring(name), table.concat(known, ", ")),
                2
            )
        elseif type(value) ~= kind then
            fields.need(("the field %s of %s"):format(name, what), value, kind)
        end
    end
    return given
end

--- Refuses a list that has a gap, or a field with a name.
---@generic T
---@param what string
---@param list T[]
---@return T[]
function fields.list(what, list)
    local count = 0
    for _ in pairs(fields.need(what, list, "table")) do
        count = count + 1
        if list[count] == nil then
            error(("%s must be a list with no nil in it"):format(what), 2)
        end
    end
    return list
end

return fields
