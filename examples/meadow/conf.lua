---@param settings table
function love.conf(settings)
    settings.identity = "amphora-meadow"
    settings.window.title, settings.window.resizable = "Meadow", true
    settings.window.width, settings.window.height = 1024, 640
    settings.modules.audio, settings.modules.sound = false, false
    settings.modules.physics, settings.modules.joystick = false, false
end
