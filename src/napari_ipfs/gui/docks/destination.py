"""The next run's name, and the folder that it is saved in."""

from qtpy.QtWidgets import QLineEdit, QWidget

from napari_ipfs.acquisition import MAX_RUN_NAME_LENGTH
from napari_ipfs.gui.controllers.session import Session
from napari_ipfs.gui.widgets.basic import button, form, row, with_tip
from napari_ipfs.gui.widgets.dialogs import choose_folder


class Destination(QWidget):
    """Two docks show these fields, and an edit in one appears in the other."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._setup = session.setup
        self.name = with_tip(QLineEdit(), "It follows the date in the name of the run's folder.")
        self.name.setPlaceholderText("for example, the strain and the drug")
        self.name.setMaxLength(MAX_RUN_NAME_LENGTH)
        self.folder = with_tip(QLineEdit(), "Each run gets a new folder in here.")
        self.browse_button = button("…", "Choose the folder.", self._browse)
        folder = row(self.folder, self.browse_button, stretch=self.folder)
        self.setLayout(form({"Run name": self.name, "Save in": folder}))
        self._show()
        self.name.textChanged.connect(self._setup.set_run_name)
        self.folder.textChanged.connect(self._setup.set_folder_text)
        self._setup.destination_changed.connect(self._show)

    def _show(self) -> None:
        setup = self._setup
        for field, text in ((self.name, setup.run_name), (self.folder, setup.folder_text)):
            if field.text() != text:  # setting it would move the cursor
                field.setText(text)

    def _browse(self) -> None:
        if folder := choose_folder(self, "Save runs in", self.folder.text()):
            self.folder.setText(str(folder))
