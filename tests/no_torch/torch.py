"""On the path of the processes that tests start. tensorboardX imports PyTorch if it can, which takes two seconds."""

raise ModuleNotFoundError("jaxslots needs no PyTorch", name="torch")
