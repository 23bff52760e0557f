-- Activates devices on one key. Two of each one's four components are the whole fleet's. Arguments: how many,
-- and the license key.
local quota = require("quota")

local BODY = '{"license_key": "%s", "instance_identifier": "device-%d",'
  .. ' "components": {"cpu": "same", "gpu": "same", "disk": "%d", "mac": "%d"}}'
local headers = { ["Content-Type"] = "application/json" }

function init(args)
  local function activation(device)
    local body = BODY:format(args[2], device, device, device)
    return wrk.format("POST", "/api/v1/products/activations", headers, body)
  end
  quota.send(tonumber(args[1]), activation, function() end)
end
