"""Acts in the middle of a run."""


def on_frame(scope, action, **index):
    def act(image, event):
        if all(event.index[axis] == value for axis, value in index.items()):
            action()

    scope.core.mda.events.frameReady.connect(act)
