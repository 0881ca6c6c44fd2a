"""PlatformIO's build and upload targets, which hand over to the `kinest` command."""

from SCons.Script import AlwaysBuild, Default, DefaultEnvironment

env = DefaultEnvironment()
model = env.GetProjectOption("custom_model", "")
board = env.GetProjectOption("custom_board_file", "")
choice = "$PIOENV"
if model:
    choice += f' --model "{model}"'
if board:
    choice += f' --board "{board}"'
kinest = '"$PYTHONEXE" -m kinest'

# kinest keeps its own cache, keyed on every source, so asking it each time costs little.
image = env.Command("$BUILD_DIR/firmware.bin", [], f'{kinest} build {choice} -o "$TARGET"')
Default(AlwaysBuild(image))
AlwaysBuild(env.Alias("upload", image, f'{kinest} flash {choice} --device "$UPLOAD_PORT"'))
