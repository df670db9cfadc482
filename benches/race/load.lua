-- The load of one round of the race. Arguments: kind, body bytes, objects, batch.

local kind, prefix, objects, batch, tail
local number = 0

function init(args)
  kind, prefix, objects, batch = args[1], "GET /" .. args[2] .. "/", tonumber(args[3]), args[4]
  tail = " HTTP/1.1\r\nHost: " .. wrk.host .. ":" .. wrk.port
    .. "\r\nUser-Agent: race\r\nAccept-Encoding: identity\r\n\r\n"
end

function request()
  if kind == "ram" then
    return prefix .. math.random(objects) .. tail
  end
  number = number + 1
  if number > objects then
    print("done")
    io.flush()
    wrk.thread:stop()
  end
  -- A prime stride visits each object once, in an order that no read-ahead can follow.
  return prefix .. (kind == "disk" and number * 7919 % objects + 1 or batch .. "-" .. number) .. tail
end
