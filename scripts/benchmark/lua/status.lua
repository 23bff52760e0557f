-- Checks the status of a random key.
local common = require("common")

local requests = {}

function init(args)
  local keys = common.start(args)
  for index, key in ipairs(keys) do
    requests[index] = wrk.format("GET", "/api/v1/licenses/" .. key .. "/status")
  end
end

function request()
  return requests[math.random(#requests)]
end
