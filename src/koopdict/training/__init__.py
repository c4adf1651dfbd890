"""The LightningModule, its objectives and callbacks."""
