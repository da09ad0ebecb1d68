-- Drops the cached replies that it is given. Answers with the next to drop, those nearest to expiry
-- first, until all fit the bound.
local expiries, sizes = KEYS[1], KEYS[2]
local bound = tonumber(ARGV[1])
local MAX_DROPPED = 256 -- so that one run holds Redis up only briefly

local function size_of(name)
  return tonumber(redis.call('HGET', sizes, name)) or 0
end

for at = 3, #KEYS do
  local name = KEYS[at]
  redis.call('DEL', name)
  redis.call('HINCRBY', sizes, 'total', 0 - size_of(name))
  redis.call('ZREM', expiries, name)
  redis.call('HDEL', sizes, name)
end

local to_drop = {}
local total = size_of('total')
if total <= bound then
  return to_drop
end
for _, name in ipairs(redis.call('ZRANGE', expiries, 0, MAX_DROPPED - 1)) do
  table.insert(to_drop, name)
  total = total - size_of(name)
  if total <= bound then
    break
  end
end
if #to_drop == 0 then
  -- Nothing is left, so the total is wrong.
  redis.call('DEL', sizes)
end
return to_drop
