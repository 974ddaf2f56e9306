-- The calls of one node that are under way, and who waits for each.

local native = require((...):match("^(.*)%.calls$") .. ".native") --[[@as amphora.native]]

---@alias amphora.Callback fun(result: any, err: amphora.Error?)

--- What a call gave, before it is given its shape.
---@class amphora.Outcome
---@field id number
---@field objects amphora.Object[]
---@field cursor? string
---@field durable boolean
---@field kept boolean
---@field details any The library's, which last until the next event.

---@alias amphora.Shape fun(outcome: amphora.Outcome): any

--- The coroutines of `amphora.async`. In any other, a call does not wait.
local ours = setmetatable({}, { __mode = "k" })

---@class amphora.Calls
---@field private waiting table<number, [amphora.Shape, amphora.Callback]>
---@field private refused [amphora.Callback, amphora.Error][]
---@field private unheard fun(err: amphora.Error)
local Calls = {}
Calls.__index = Calls

---@param thread thread
local function resume(thread, ...)
    local ran, why = coroutine.resume(thread, ...)
    if not ran then
        error(debug.traceback(thread, tostring(why)), 0)
    end
end

---@param work function
function Calls.async(work, ...)
    local thread = coroutine.create(work)
    ours[thread] = true
    resume(thread, ...)
end

---@param unheard fun(err: amphora.Error) Is told of a failure that nobody waits for.
---@return amphora.Calls
function Calls.new(unheard) return setmetatable({ waiting = {}, refused = {}, unheard = unheard }, Calls) end

--- Has `begin` report to the callback. With none, in a coroutine of ours, it waits and returns the result.
---@param callback? amphora.Callback
---@param begin fun(callback: amphora.Callback)
---@return any, amphora.Error?
function Calls:deliver(callback, begin)
    assert(not callback or type(callback) == "function", "a callback must be a function, and comes last")
    local thread = coroutine.running()
    if callback or not ours[thread] then
        return begin(callback or function(_, err) return err and self.unheard(err) end)
    end
    begin(function(...) resume(thread, ...) end)
    return coroutine.yield() ---@diagnostic disable-line: await-in-sync
end

--- Starts a call. One that the library refuses ends like any other, at the next update.
---@param callback amphora.Callback
---@param shape amphora.Shape
---@param start fun(id: any): integer Calls the library.
---@return number? id
function Calls:start(callback, shape, start)
    local id = native.new("uint64_t[1]")
    local err = native.check(start(id))
    if err then
        self.refused[#self.refused + 1] = { callback, err }
        return nil
    end
    self.waiting[native.number(id[0])] = { shape, callback }
    return native.number(id[0])
end

function Calls:report_refusals()
    for _ = 1, #self.refused do
        local refusal = table.remove(self.refused, 1)
        refusal[1](nil, refusal[2])
    end
end

---@param event any
---@param details any
function Calls:finish(event, details)
    local id, objects = native.number(event.id), {}
    local shape, callback = unpack(self.waiting[id])
    self.waiting[id] = nil
    for index = 1, native.number(event.object_count) do
        objects[index] = native.object(event.objects[index - 1])
    end
    if event.code ~= 0 then
        local err, conflict = native.failure(event.code, event.message), objects[1]
        if conflict then
            err.name, err.version = conflict.name, conflict.version ~= "" and conflict.version or nil
        end
        return callback(nil, err)
    end
    local cursor = native.text(event.cursor)
    callback(shape({
        id = id,
        objects = objects,
        cursor = cursor,
        durable = event.durable ~= 0,
        kept = event.kept ~= 0,
        details = details,
    }))
end

return Calls
