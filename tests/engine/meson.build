# The engines are tested through the layers that use them, once for each.
